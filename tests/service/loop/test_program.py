"""Ramp-and-soak programs, and following a setpoint that moves."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from estimators import ModelMatrix
from estimators.models.process import Process
from service.config.loop import LoopSettings
from service.loop.inputs import OuterCommand
from service.loop.program import Program
from service.plants.lags import Dynamics, LagPlant
from tests.support.bench import Bench, oven

FIRING = [{"to": 230, "over": "10min"}, {"hold": "5min"}, {"to": 200, "rate": 0.1}, {"to": 150}]
TABLE = oven(programs={"firing": FIRING})


def running(program="firing", table=TABLE):
    bench = Bench(table)
    bench.run(50)
    answer = bench.request("program", program if isinstance(program, str) else json.dumps(program))
    assert answer.kind == "request_accepted", answer
    return bench


@pytest.mark.parametrize("program", ["firing", FIRING], ids=["named", "sent"])
def test_the_setpoint_follows_the_segments(program):
    bench = running(program)
    setpoints = [bench.run(1)[0] and bench.state["setpoint"] for _ in range(130)]
    times = 10 * np.arange(1, 120)
    assert setpoints[:119] == pytest.approx(
        np.interp(times, [0, 600, 900, 1200], [170, 230, 230, 200]), abs=0.3
    )
    assert (setpoints[-1], bench.state["program"], bench.kinds[-1]) == (150, None, "program_ended")


def test_the_state_shows_the_segment_the_time_left_and_the_path():
    bench = running()
    bench.run(70)
    assert bench.state["program"] == {
        "name": "firing",
        "segment": 2,
        "segments": 4,
        "remaining": 500,
        "waiting": False,
        "path": [[0, 230], [200, 230], [500, 200], [500, 150]],
    }


def test_it_waits_for_a_plant_that_falls_behind_only_if_asked():
    for within, segment in (({}, None), ({"within": 3}, 1)):
        bench = running([{"to": 280, "over": 100} | within, {"hold": 200}], oven(command={"range": [0, 70]}))
        bench.run(100)
        program = bench.state["program"]
        assert (program and program["segment"]) == segment
    assert program["waiting"]


@pytest.mark.parametrize("pause", ["manual", "sensor"])
def test_its_clock_stops_while_the_loop_is_not_in_control(pause):
    bench = running()
    bench.run(10)
    left = bench.state["program"]["remaining"]
    if pause == "manual":
        bench.request("mode", "manual")
    bench.run(20, read=pause == "manual")
    assert (bench.state["program"]["remaining"], bench.state["program"]["waiting"]) == (left, True)


@pytest.mark.parametrize(
    "edit", [{}, {"tuning": {"speed": 0.4}, "programs": {}}], ids=["same file", "edited"]
)
def test_it_survives_a_restart(edit):
    bench = running()
    bench.run(30)
    after = bench.restarted(TABLE | edit)
    after.run(1)
    bench.run(1)
    assert after.state["program"] == bench.state["program"]


@pytest.mark.parametrize(
    "edit",
    [{"setpoint": 100}, {"measurement": TABLE["measurement"] | {"trip": {"high": 220}}, "programs": {}}],
)
def test_a_file_that_no_longer_allows_it_ends_it(edit):
    after = running().restarted(TABLE | edit)
    assert (after.state["program"], "program_ended" in after.kinds) == (None, True)


@pytest.mark.parametrize("ending", [("setpoint", 190), ("program", "stop"), None])
def test_a_setpoint_or_stop_ends_it(ending):
    bench = running()
    bench.run(30)
    reached = bench.state["setpoint"]
    bench.request(*ending) if ending else bench.feed(OuterCommand(0, 190))
    bench.run(5)
    assert bench.state["program"] is None
    assert bench.state["setpoint"] == (reached if ending == ("program", "stop") else 190)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("glaze", "not a program's name (firing)"),
        ("[{", "not JSON"),
        ("[]", "1 to 100 segments"),
        (json.dumps([{"hold": 1}] * 101), "1 to 100 segments"),
        ('{"to": 5}', "a list of"),
        ('[{"hold": 5}, {"to": 400}]', "segment 2: 400 is outside 0 to 300"),
        ('[{"to": 5, "over": "soon"}]', "segment 1: 'over'"),
        ('[{"to": 5, "ovre": 3}]', "the keys are to, over"),
        ('[{"to": 5, "over": 3, "rate": 1}]', "segment 1: give `over` or `rate`"),
        ('[{"to": NaN}]', "segment 1: 'to'"),
        ('[{"to": [1, 2]}]', "one number for each measurement"),
        ('[{"to": 5, "rate": 1e-20}]', "over a year"),
        ("[" * 5000, "not JSON"),
    ],
    ids=range(13),
)
def test_a_bad_one_is_refused_and_the_running_one_goes_on(text, reason):
    bench = running()
    kind, why = bench.request("program", text)
    assert (kind, bench.state["program"]["name"]) == ("request_refused", "firing")
    assert reason in why


@pytest.mark.parametrize("programs", [{"stop": FIRING}, {"hot": [{"to": 400}]}, {"idle": [{}]}])
def test_a_bad_one_in_the_file_is_an_error(programs):
    with pytest.raises(ValidationError, match=next(iter(programs))):
        LoopSettings.model_validate(oven(programs=programs))


SEGMENTS = st.one_of(
    st.fixed_dictionaries({"hold": st.floats(1, 100)}),
    st.fixed_dictionaries({"to": st.floats(0, 300)}, optional={"over": st.floats(1, 100)}),
)


@given(st.lists(SEGMENTS, min_size=1, max_size=8), st.floats(1, 50))
def test_it_takes_as_long_as_its_segments_whatever_the_sample_time(segments, sample_time):
    program = Program.requested(json.dumps(segments), LoopSettings.model_validate(TABLE), [170], [170])
    samples = 1
    while program.advance(sample_time, [0]):
        samples += 1
        assert 0 <= program.setpoint[0] <= 300
    total = sum(each.get("hold", each.get("over", 0)) for each in segments)
    assert (samples - 1) * sample_time - 1e-6 <= total <= samples * sample_time + 1e-6


SLOW = Dynamics(gain=3.0, lags=(3000.0, 100.0), dead_time=30, ambient=20)


def slow_oven(**keys):
    model = ModelMatrix(((Process(3.0, 300, 0.15, 1, 0, 13).model(10),),))
    bench = Bench(oven(**keys), model, LagPlant(SLOW, 10, 50, 0.05))
    bench.run(200)
    return bench


@pytest.mark.parametrize("source", ["program", "setpoint_ramp", "stream", "slower stream"])
def test_a_ramp_is_followed_without_a_standing_error(source):
    """At 0.1 degrees a sample, behind a dead time alone worth 1.3 degrees."""
    bench = slow_oven(**({"setpoint_ramp": 0.01} if source == "setpoint_ramp" else {}))
    path, outputs = 170 + 0.1 * np.arange(1, 401), []
    if source == "program":
        bench.request("program", '[{"to": 220, "rate": 0.01}]')
    elif source == "setpoint_ramp":
        bench.request("setpoint", 220)
    for k, setpoint in enumerate(path):
        if source == "stream" or (source == "slower stream" and k % 3 == 0):
            bench.request("setpoint", setpoint)
        outputs.append(bench.plant.output)
        bench.run(1)
    assert abs((path - outputs)[200:].mean()) < 0.25


def test_a_step_that_takes_heat_is_started_for_in_time_and_a_setback_is_not():
    bench = slow_oven()
    bench.request("program", '[{"hold": "1h"}, {"to": 220}, {"hold": "1h"}, {"to": 170}, {"hold": "1h"}]')
    outputs = bench.run(730)
    assert outputs[:200] == pytest.approx(170, abs=0.5)
    assert 345 <= np.argmax(outputs > 218) <= 375
    assert outputs[450:720] == pytest.approx(220, abs=0.5)
    assert "guard_engaged" not in bench.kinds


@pytest.mark.parametrize(
    ("steps", "samples"), [((180, 190, 200), 12), (range(171, 201), 1)], ids=["three", "a stream"]
)
def test_setpoint_changes_that_stop_do_not_reach_a_trip(steps, samples):
    model = ModelMatrix(((Process(3.0, 60, delay=10).model(10),),))
    plant = LagPlant(Dynamics(gain=3.0, lags=(600.0,), dead_time=100, ambient=20), 10, 50, 0.05)
    bench = Bench(oven(measurement={"trip": {"high": 208}}), model, plant)
    bench.run(100)
    for setpoint in steps:
        bench.request("setpoint", setpoint)
        bench.run(samples)
    assert bench.run(100).max() < 205


def test_a_first_ramp_starts_from_where_control_finds_the_plant():
    bench = Bench(oven(mode="manual"))
    bench.run(5)
    bench.request("program", '[{"to": 200, "rate": 0.01}]')
    bench.request("output", 0)
    bench.run(100)
    bench.request("mode", "auto")
    assert bench.run(30)[-1] == pytest.approx(23, abs=1)
