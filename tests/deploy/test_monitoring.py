"""The Prometheus and Grafana files, against a real Prometheus that scrapes the daemon."""

import json
import re
import shutil
import subprocess
import urllib.request
from contextlib import contextmanager
from math import isfinite
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml

from service.ports import free_port
from tests.released.surface import can_be_said
from tests.support.bench import oven_plant
from tests.support.rig import Daemon
from tests.support.waiting import wait_until
from tests.support.watched import close_loop, known_column, known_oven

DEPLOY = Path(__file__).parents[2] / "deploy"
PROMETHEUS = DEPLOY / "prometheus"
needs_prometheus = pytest.mark.skipif(
    not (shutil.which("prometheus") and shutil.which("promtool")), reason="Prometheus is not installed"
)


def promtool(*arguments, text=None):
    done = subprocess.run(["promtool", *arguments], input=text, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


def read(path):
    return yaml.safe_load(path.read_text("utf-8"))


def rules():
    return [rule for group in read(PROMETHEUS / "alerts.yml")["groups"] for rule in group["rules"]]


@needs_prometheus
def test_promtool_passes_the_configuration_the_rules_and_their_tests():
    promtool("check", "config", PROMETHEUS / "prometheus.yml")
    promtool("check", "rules", "--lint-fatal", PROMETHEUS / "alerts.yml")
    promtool("test", "rules", PROMETHEUS / "alerts.test.yml")


def test_every_alert_is_tested_and_documented():
    cases = [
        case for test in read(PROMETHEUS / "alerts.test.yml")["tests"] for case in test["alert_rule_test"]
    ]
    alerts = {rule["alert"] for rule in rules()}
    assert {case["alertname"] for case in cases if case.get("exp_alerts")} == alerts
    manual = (DEPLOY.parent / "docs" / "metrics.md").read_text("utf-8")
    assert set(re.findall(r"`(Selftune\w+)`", manual)) == alerts


def test_the_rules_name_only_kinds_that_the_service_has():
    choices = [each for rule in rules() for each in re.findall(r'kind[=!]~?"([\w|]+)"', rule["expr"])]
    kinds = "|".join(choices).split("|")
    assert "command_refused" in kinds
    assert can_be_said(kinds) == kinds


@contextmanager
def prometheus(folder, target):
    """On the shipped configuration, but quicker. Yields a function from a query to its finite values."""
    settings = read(PROMETHEUS / "prometheus.yml")
    settings["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    settings["rule_files"] = [str(PROMETHEUS / name) for name in settings["rule_files"]]
    (job,) = settings["scrape_configs"]
    job["static_configs"] = [{"targets": [target]}]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(settings))
    address = f"127.0.0.1:{free_port()}"
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def query(expression):
        try:
            with opener.open(f"http://{address}/api/v1/query?{urlencode({'query': expression})}") as answer:
                values = [float(each["value"][1]) for each in json.load(answer)["data"]["result"]]
        except OSError:
            return []
        return list(filter(isfinite, values))

    with (folder / "prometheus.log").open("wb") as log:
        flags = [
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
            f"--web.listen-address={address}",
        ]
        process = subprocess.Popen(["prometheus", *flags], cwd=folder, stdout=log, stderr=log)
    try:
        yield query
    finally:
        process.kill()
        process.wait()


@needs_prometheus
def test_prometheus_scrapes_the_daemon_and_every_query_has_data(tmp_path, broker, peer):
    dashboard = json.loads((DEPLOY / "grafana" / "dashboards" / "selftune.json").read_text("utf-8"))
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel.get("targets", ())]
    queries += [re.fullmatch(r"label_values\((\w+), loop\)", dashboard["templating"]["list"][1]["query"])[1]]
    queries = [each.replace("$loop", "oven").replace("$__rate_interval", "5m") for each in queries]
    # A rule on a misspelt metric would pass its own test.
    queries += {name for rule in rules() for name in re.findall(r"selftune_\w+", rule["expr"])}
    queries.remove("selftune_alarm")  # It has a series only while an alarm stands.
    loops = {
        "oven": known_oven(tmp_path),
        'hot "\\ é': known_oven(tmp_path, "hot", measurement={"trip": {"high": 250}}),
        "column": known_column(tmp_path),
    }
    plant = oven_plant()
    with (
        Daemon(tmp_path, broker, loops, http={"coefficient_metrics": True}, state={"interval": 1}) as daemon,
        prometheus(tmp_path, f"127.0.0.1:{daemon.port}") as query,
    ):
        close_loop(peer, plant, 400)
        peer.exchange(280, "hot")
        wait_until(lambda: query('up{job="selftune"}') == [1])

        def all_have_data():
            close_loop(peer, plant, 1)
            while queries and query(queries[-1]):
                queries.pop()
            return not queries

        wait_until(all_have_data, what=lambda: f"no data for {queries[-1]}")
        assert query('selftune_model_gain{loop="oven"}') == pytest.approx([3], rel=0.1)
        assert query(r'ALERTS{alertname="SelftuneLoopTripped", loop="hot \"\\ é"}') == [1]
        assert (
            query('selftune_events_total{loop="oven",kind=~"guard_engaged|no_effect|solver_failed"}')
            == [0] * 3
        )
        promtool("check", "metrics", text=(scrape := daemon.get("/metrics")[1]))
        assert "# TYPE selftune_alarm gauge" in scrape
