import asyncio
import json
import re
from pathlib import Path

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from service.web import pacing
from service.web.metrics import LOOP_METRICS
from tests.support.bench import oven_plant
from tests.support.rig import Service
from tests.support.watched import close_loop, known_column, known_oven


def scrape(service):
    families = text_string_to_metric_families(service.get("/metrics")[1])
    return {
        (sample.name.removeprefix("selftune_"), *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }


def test_the_figures_are_those_of_the_plant(tmp_path, broker, peer):
    loops = {"oven": known_oven(tmp_path, tuning={"freeze": True}), "column": known_column(tmp_path)}
    with Service(tmp_path, broker, loops) as service:
        readings, _ = close_loop(peer, oven_plant(), 120)
        found = scrape(service)
    assert found["tracking_error_rms", "oven"] == pytest.approx(
        np.sqrt(np.mean((170 - readings[-100:]) ** 2)), 1e-3
    )
    assert found["model_gain", "oven"] == pytest.approx(3)
    assert found["model_delay_seconds", "oven"] == 20
    assert found["model_gain", "top", "steam", "column"] == pytest.approx(0.5)
    assert found["model_delay_seconds", "bottom", "reflux", "column"] == 20
    assert found["events_total", "rolled_back", "oven"] == 0
    # The sensitivity peak guarantees these two.
    peak = found["sensitivity_peak", "oven"]
    assert found["gain_margin_ratio", "oven"] >= peak / (peak - 1)
    assert 180 > found["phase_margin_degrees", "oven"] >= 2 * np.degrees(np.arcsin(0.5 / peak))
    assert found["sample_latency_seconds_count",] == found["sample_latency_seconds_bucket", "+Inf"] == 120
    assert found["sample_latency_seconds_sum",] > 0
    assert not any(key[0] == "model_coefficient" for key in found)


def test_coefficients_are_given_when_asked_for_and_every_family_is_documented(tmp_path, broker):
    loops = {"oven": known_oven(tmp_path)}
    with Service(tmp_path, broker, loops, http={"coefficient_metrics": True}) as service:
        found, model, text = scrape(service), service.state()["model"], service.get("/metrics")[1]
    assert [found["model_coefficient", "oven", "a", power] for power in "01"] == model["a"]
    manual = (Path(__file__).parents[3] / "docs" / "metrics.md").read_text("utf-8")
    assert [name for name in re.findall(r"# TYPE selftune_(\w+)", text) if f"`{name}`" not in manual] == []


def test_long_answers_give_way_to_the_event_loop(tmp_path, broker, monkeypatch):
    """With slices of no length, each loop that an answer covers must cost it a turn."""
    turns = []

    async def sleep(seconds):
        turns.append(seconds)
        await asyncio.sleep(seconds)

    monkeypatch.setattr(pacing, "SLICE", -1)
    monkeypatch.setattr(pacing, "asyncio", type("Counted", (), {"sleep": sleep}))
    loops = {name: known_oven(tmp_path, name) for name in "abc"}
    with Service(tmp_path, broker, loops) as service:
        # A scrape also takes one for the instance, and one to copy each metric's lines.
        scrape_turns = 3 + 1 + len((*LOOP_METRICS, "checkpoint_timestamp_seconds"))
        for path, least in {"/metrics": scrape_turns, "/page/fleet": 2 * 3, "/api/loops": 3}.items():
            turns.clear()
            assert service.get(path)[0] == 200
            assert len(turns) >= least


def test_the_trend_is_sent_once(tmp_path, broker, peer):
    with Service(tmp_path, broker, {"oven": known_oven(tmp_path)}) as service:

        def view(query=""):
            return json.loads(service.get(f"/page/loop?name=oven&{query}")[1])

        readings, commands = close_loop(peer, oven_plant(), 30)
        first = view()
        assert first["column.measurement.0"] == pytest.approx(readings, abs=1e-3)
        assert first["column.command.0"] == pytest.approx(commands, abs=1e-3)
        peer.exchange(171)
        identity = first["trend"]["identity"]
        assert view(f"trend={identity}&after=30")["column.measurement.0"] == [171]
        assert view(f"trend={identity}&after=99")["column.time"] == []
        for query in ("trend=other&after=30", f"trend={identity}&after=x"):
            assert len(view(query)["column.time"]) == 31


def test_a_scrape_works_out_only_so_many_margins_and_later_ones_the_rest(tmp_path, broker, monkeypatch):
    monkeypatch.setattr("service.web.exposition.NEW_DESIGNS_A_SCRAPE", 1)
    with Service(
        tmp_path, broker, {"oven": known_oven(tmp_path), "column": known_column(tmp_path)}
    ) as service:
        scrapes = [[key[0] for key in scrape(service)] for _ in range(2)]
    assert [names.count("sensitivity_peak") for names in scrapes] == [1, 2]
    assert [names.count("has_model") for names in scrapes] == [2, 2]
