"""The output guard: alone, against controllers that do their worst, and in a loop."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimators.models.process import Process
from service.loop.action import Action, model_actions
from service.loop.guard import FULL_CUTBACK, MOVEMENT, OutputGuard
from service.loop.inputs import InnerReport, Reading
from service.plants.lags import Dynamics
from tests.support.bench import OVEN_MODEL, Bench, oven, oven_plant
from tests.support.tuning import LAG, Trial, matrix

EXCURSION = 0.15
HEATER = Process(3.0, 200, 2, 1, 0, 1)
# What the guarantee allows: the cut is complete a little beyond the excursion, and shows a dead time later.
HIGHEST = 0.5 + EXCURSION + FULL_CUTBACK + HEATER.gain / HEATER.lag * HEATER.dead_time


def guarded(plant, controller, actions, safe=0.0, samples=1500, level=0.1):
    """A plant at rest under the safe command, a setpoint of 0.5, and the guard behind `controller`."""
    trial = Trial(plant, level=level, initial=safe, noise=0.0005)
    guard, last = OutputGuard(EXCURSION, 1, [safe]), [safe]

    def control(y, *_):
        last[:] = guard.limit(y.tolist(), [0.5], last, [controller(y[0])], actions)
        return np.array(last)

    trial.tuner.control = control
    return trial.run(samples)


def actions_of(plant):
    return model_actions(matrix([[plant]]), 1, 1.0)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_controller_that_is_stuck_at_full_power_is_overridden(sign):
    plant, full = HEATER.changed(sign, 1), float(sign > 0)
    y, _ = guarded(plant, lambda _: full, actions_of(plant), safe=1 - full)
    assert 0.5 + EXCURSION < y.max() < HIGHEST


@pytest.mark.parametrize("actions", [[], [Action(0, 1.0)]], ids=["unknown", "sign given"])
def test_without_a_model_too(actions):
    y, _ = guarded(HEATER, lambda _: 1.0, actions)
    assert y.max() < HIGHEST


def test_feedback_of_the_wrong_sign_is_overridden():
    y, _ = guarded(HEATER, lambda y: min(max(0.3 + 5 * (y - 0.5), 0), 1), actions_of(HEATER), level=0.45)
    assert y.max() < HIGHEST


def test_a_measurement_that_stays_beyond_the_excursion_gets_the_opposite_limit():
    guard, command = OutputGuard(EXCURSION, 1, [0.0]), [0.9]
    for _ in range(200):
        command = guard.limit([1.0], [0.5], command, [0.9], actions_of(HEATER))
    assert command == [0.0]


def test_a_runaway_under_the_safe_command_leaves_the_controller_free():
    guard = OutputGuard(EXCURSION, 1, [0.0])
    for y in np.linspace(0.5, 0.36, 50):
        guard.limit([y], [0.5], [0.0], [0.0], [])
    assert guard.limit([0.2], [0.5], [0.0], [0.8], []) == [0.8]


@given(st.lists(st.floats(0, 1), min_size=5, max_size=80), st.floats(0, 1), st.floats(0, 0.01))
def test_no_command_pushes_further_than_the_one_at_the_limit_of_the_excursion(wanted, first, speed):
    guard, last = OutputGuard(EXCURSION, 1, [0.0]), [first]
    for k, command in enumerate(wanted):
        last = guard.limit([0.5 + EXCURSION + MOVEMENT + k * speed], [0.5], last, [command], actions_of(LAG))
        assert 0 <= last[0] <= min(first, command)


@given(st.lists(st.tuples(st.floats(0.351, 0.649), st.floats(0, 1)), max_size=80), st.booleans())
def test_within_the_excursion_nothing_is_changed(samples, known):
    guard = OutputGuard(EXCURSION, 1, [0.0])
    for y, command in samples:
        assert guard.limit([y], [0.5], [0.5], [command], actions_of(LAG) if known else []) == [command]


SOUND_LOOPS = {
    "inverse response": Process(1.2, 5, 5, 1, -10, 0.5),
    "dead time": Process(1.2, 0.3, delay=20.5),
    "dead time and lag": Process(1.2, 10, delay=20),
    "lag": LAG,
}


@pytest.mark.parametrize("name", SOUND_LOOPS)
def test_a_sound_loop_is_left_alone_through_large_steps(name):
    trial = Trial(SOUND_LOOPS[name], known=True)
    guard, actions, control = (
        OutputGuard(EXCURSION, 1, [0.0]),
        actions_of(SOUND_LOOPS[name]),
        trial.tuner.control,
    )
    corrections = []

    def watched(y, inputs, setpoint, learn):
        wanted = control(y, inputs, setpoint, learn)
        allowed = guard.limit(y.tolist(), setpoint.tolist(), inputs.tolist(), wanted.tolist(), actions)
        corrections.append(abs(allowed[0] - wanted[0]))
        return wanted

    trial.tuner.control = watched
    trial.run(100)
    for setpoint, load in ((0.75, 0), (0.4, 0), (0.4, 0.25), (0.4, -0.05)):
        trial.setpoint[:], trial.load = setpoint, load
        assert trial.run(250)[0][-1] == pytest.approx(setpoint, abs=0.01)
    assert max(corrections) < 0.02


def test_commands_are_paired_as_the_relative_gain_array_has_it():
    rng = np.random.default_rng(0)
    for gains in rng.normal(0, 1, (30, 2, 2)):
        actions = model_actions(matrix([[LAG.changed(gain, 1) for gain in row] for row in gains]), 2, 1.0)
        relative = gains * np.linalg.inv(gains).T
        for command, action in enumerate(actions):
            assert relative[action.output, command] > 0.5
            assert action.sign == math.copysign(1, gains[action.output, command])


def test_with_several_channels_only_the_paired_command_is_overridden():
    crossed = matrix([[LAG.changed(0.3, 1), LAG.changed(-1, 1)], [LAG, LAG.changed(0.4, 1)]])
    guard, last = OutputGuard(EXCURSION, 2, [0.0, 0.0]), [0.5, 0.5]
    for y in np.linspace(0.5, 0.8, 100):
        last = guard.limit([y, 0.5], [0.5, 0.5], last, [0.5, 0.5], model_actions(crossed, 2, 1.0))
    assert last == [0.5, 1.0]


def stuck_oven(table):
    bench = Bench(table, plant=oven_plant(Dynamics(gain=3.0, lags=(1000.0,), dead_time=10, ambient=20)))
    bench.run(5)
    bench.loop.tuner.step = lambda *_: [1.0]
    return bench


def test_an_intervention_is_one_event_and_the_reason_says_so():
    bench = stuck_oven(oven())
    reasons = {bench.run(1)[0] and bench.state["reason"] for _ in range(300)}
    assert bench.plant.output < 170 + 300 * (EXCURSION + 0.05)
    assert bench.kinds.count("guard_engaged") == 1
    assert any("output guard" in reason for reason in reasons)


def test_the_guard_keeps_to_the_rate_limit():
    bench = stuck_oven(oven(command={"rate": 0.5}))
    bench.run(300)
    moves = np.diff([value for _, value in bench.sent])
    assert "guard_engaged" in bench.kinds
    assert moves.min() == pytest.approx(-5)


def test_a_heater_that_an_operator_left_running_away_is_cut_as_auto_begins():
    bench = Bench(oven(), plant=oven_plant(Dynamics(gain=3.0, lags=(1000.0,), dead_time=10, ambient=20)))
    bench.request("mode", "manual")
    bench.request("output", 100)
    while bench.plant.output < 230:
        bench.run(1)
    bench.request("mode", "auto")
    assert bench.feed(Reading(0, bench.plant.measure())) < [5]


def test_measurements_that_come_too_seldom_for_the_law_do_not_overheat_the_plant():
    bench = Bench(oven(command={"initial": 100}, measurement={"timeout": 100}), OVEN_MODEL)
    bench.plant = oven_plant(Dynamics(gain=3.0, lags=(3000.0,), dead_time=10, ambient=20))
    outputs = [(bench.run(1), bench.run(3, read=False))[1].max() for _ in range(200)]
    assert max(outputs) < 170 + 300 * (EXCURSION + 0.05)


def test_in_a_cascade_the_outer_guard_limits_the_inner_setpoint():
    command = {"topic": None, "loop": "inner"}
    bench = stuck_oven(oven(command=command))
    for _ in range(300):
        bench.feed(InnerReport(0, "following", bench.actuator))
        bench.run(1)
    assert "guard_engaged" in bench.kinds
    assert bench.plant.output < 170 + 300 * (EXCURSION + 0.05)


def test_a_controller_may_take_back_its_own_counter_move():
    """Else the guard would feed an oscillation that the controller is trying to end."""
    guard, actions = OutputGuard(EXCURSION, 1, [0.0]), actions_of(LAG)
    for y, last in [(0.5, 0.5)] * 50 + [(0.62, 0.1), (0.72, 0.1)]:
        guard.limit([y], [0.5], [last], [last], actions)
    assert guard.limit([0.75], [0.5], [0.1], [0.4], actions) == [0.4]


@pytest.mark.parametrize(("speed", "command"), [(0.003, 0.0), (0.0002, 0.8)])
def test_on_taking_over_what_the_measurement_has_yet_to_travel_counts(speed, command):
    guard, actions = OutputGuard(0.15, 1, [0.0]), [Action(0, 1.0, 10, 200)]
    for left in range(40, 0, -1):
        guard.follow([0.53 - speed * left], [0.5], [0.8], actions)
    assert guard.limit([0.53], [0.5], [0.8], [0.8], actions) == [command]
