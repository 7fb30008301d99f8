"""Requests against interlocks, what outlives a crash, and sensors that mislead."""

import itertools

import numpy as np
import pytest
from pydantic import ValidationError

from controllers.state_space import predictive
from estimators import ModelMatrix
from estimators.models.process import Process
from service.config.loop import LoopSettings
from service.loop.inputs import Availability, Link, Reading
from service.plants.lags import Dynamics, LagPlant
from tests.support.bench import Bench, oven, oven_plant

KETTLE = Dynamics(gain=6.0, lags=(20_000.0, 40.0), dead_time=10, ambient=20)
KETTLE_MODEL = ModelMatrix(((Process(6.0, 2000, 2, 1, 0, 1).model(10),),))


def kettle(dynamics=KETTLE, **keys):
    """Settled at 65 degrees under 7.5%."""
    table = oven(measurement={"range": [0, 110]}, command={"initial": 7.5, "safe": 0}, setpoint=65) | keys
    bench = Bench(table, KETTLE_MODEL, LagPlant(dynamics, 10, 7.5, 0.03))
    bench.table, bench.actuator = table, 7.5
    bench.run(400)
    return bench


def read_the_room(bench, samples):
    for _ in range(samples):
        bench.feed(Reading(0, 21.0))
        bench.run(1, read=False)


def latched_trip():
    bench = Bench(oven(measurement={"trip": {"high": 200, "latch": True}}, command={"safe": 0}))
    bench.run(20)
    bench.feed(Reading(0, 205.0))
    bench.run(20)
    return bench, "tripped"


def fault():
    bench = Bench(oven(command={"safe": 0}))
    bench.run(20)
    bench.loop.tuner.step = None
    bench.run(2)
    return bench, "fault"


def no_effect():
    bench = kettle(on_no_effect="safe")
    read_the_room(bench, 360)
    return bench, "tripped"


REQUESTS = [
    ("retune", "now"),
    ("rollback", "now"),
    ("freeze", "on"),
    ("freeze", "off"),
    ("setpoint", 90),
    ("output", 90),
]


@pytest.mark.parametrize("engage", [latched_trip, fault, no_effect])
def test_only_setting_the_mode_clears_a_latch(engage):
    bench, phase = engage()
    sent = len(bench.sent)
    for request in REQUESTS:
        bench.request(*request)
        bench.run(3)
        assert bench.state["phase"] == phase, request
    assert {value for _, value in bench.sent[sent:]} == {0}
    bench.request("mode", "auto")
    read_the_room(bench, 10)
    assert bench.state["phase"] != phase
    assert bench.actuator > 0


@pytest.mark.parametrize("request_", [*REQUESTS[:-1], ("mode", "auto"), ("mode", "manual")])
def test_no_request_drives_a_loop_without_its_sensor(request_):
    bench = Bench(oven(command={"safe": 0}))
    bench.run(20)
    bench.wait(100)
    bench.request(*request_)
    assert set(bench.wait(100)) == {0}


def test_an_output_does_not_override_a_fault_when_the_sensor_is_lost_too():
    bench = Bench(oven(mode="manual", command={"safe": 0}))
    bench.run(5)
    bench.loop.tuner.watch = None
    bench.run(2)
    bench.wait(100)
    bench.request("output", 90)
    assert set(bench.wait(100)) == {0}


@pytest.mark.parametrize("edit", [{}, {"range": [0, 400]}], ids=["same file", "another range"])
def test_a_latched_trip_outlives_a_restart(edit):
    trip = {"trip": {"high": 200, "latch": True}}
    bench = latched_trip()[0].restarted(oven(measurement=trip | edit, command={"safe": 0}))
    bench.run(5)
    assert (bench.state["phase"], bench.actuator) == ("tripped", 0)


@pytest.mark.parametrize("limit", ["trip", "soft"])
@pytest.mark.parametrize("bounds", [{"high": 185}, {"low": 155}, {"low": 160, "high": 180}])
def test_commissioning_and_a_retune_keep_inside_the_limits(limit, bounds):
    bench = Bench(oven(measurement={limit: bounds}, command={"safe": 0}), model=None)
    first = bench.run(500)
    bench.request("retune", "now")
    outputs = np.append(first, bench.run(500))
    assert bounds.get("low", 0) < outputs.min() <= outputs.max() < bounds.get("high", 300)
    assert bench.kinds.count("model_adopted") >= 2
    assert "tripped" not in bench.kinds


def test_a_setpoint_beside_a_trip_is_tested_from_further_off():
    bench = Bench(oven(setpoint=183, measurement={"trip": {"high": 185}}, command={"safe": 0}), model=None)
    assert bench.run(600).max() < 185
    assert bench.plant.output == pytest.approx(183, abs=0.5)


class TestAvailability:
    @staticmethod
    def room(**keys):
        measurement = {"availability": "status"} | keys
        bench = Bench(oven(trigger="clock", measurement=measurement, command={"safe": 0}))
        bench.feed(Availability(0, True))
        bench.feed(Reading(0, 160.0))
        bench.wait(100)
        return bench

    @pytest.mark.parametrize("replayed", [False, True])
    def test_a_flag_from_before_an_outage_does_not_count(self, replayed):
        bench = self.room()
        bench.feed(Link(False))
        bench.feed(Link(True))
        if replayed:
            bench.feed(Availability(0, True, retained=True))
            bench.feed(Reading(0, 160.0, retained=True))
        assert set(bench.wait(600)) == {0}
        assert bench.state["phase"] == "sensor_lost"

    @pytest.mark.parametrize("sign_of_life", [Availability(0, True), Reading(0, 161.0)])
    def test_a_sign_of_life_makes_it_count_again(self, sign_of_life):
        bench = self.room()
        for event in (Link(False), Link(True), sign_of_life):
            bench.feed(event)
        assert min(bench.wait(600)) > 0

    def test_a_stall_that_lost_no_message_is_no_outage(self):
        bench = self.room()
        bench.feed(Link(False))
        bench.feed(Link(True, stalled=True))
        assert min(bench.wait(600)) > 0

    def test_silence_can_be_bounded(self):
        bench = self.room(max_silence=300)
        assert min(bench.wait(190)) > 0
        assert bench.wait(30)[-1] == 0
        assert "silent for 300 s" in bench.state["reason"]
        bench.feed(Reading(0, 161.0))
        assert bench.wait(100)[-1] > 0


@pytest.mark.parametrize(
    ("interruption", "position", "keys"),
    [
        *itertools.product(["restart", "sensor loss"], [0, 1], [{}]),
        ("first start", 0, {}),
        ("restart", 0, {"controller": {"kind": "pip"}}),
        ("restart", 0, {"setpoint_ramp": 0.01}),
    ],
)
def test_a_wild_reading_after_an_interruption_is_screened(interruption, position, keys):
    bench = kettle(**keys)
    if interruption == "restart":
        bench = bench.restarted(bench.table, KETTLE_MODEL)
    elif interruption == "first start":
        bench = Bench(bench.table, KETTLE_MODEL, bench.plant)
    else:
        bench.run(7, read=False)
    bench.actuator = min(bench.actuator, 10)
    bench.run(position)
    bench.feed(Reading(0, 85.0))
    bench.run(1, read=False)
    assert np.abs(bench.run(300) - 65).max() < 1


class TestNoEffect:
    def test_by_default_it_is_an_alarm_and_the_heat_stays_on(self):
        bench = kettle()
        read_the_room(bench, 360)
        assert bench.kinds.count("no_effect") == 1
        assert "no_effect" in bench.loop.alarms
        assert bench.actuator == 100
        bench.feed(Reading(0, 65.0))
        assert (bench.loop.alarms, "no_effect_cleared" in bench.kinds) == ({}, True)

    def test_safe_latches_within_the_hour_and_outlives_a_restart(self):
        bench = no_effect()[0]
        assert bench.actuator == 0
        bench = bench.restarted(bench.table | {"tuning": {"speed": 0.4}}, KETTLE_MODEL)
        read_the_room(bench, 5)
        assert (bench.state["phase"], bench.actuator, list(bench.loop.alarms)) == (
            "tripped",
            0,
            ["no_effect"],
        )

    def test_a_probe_that_falls_out_during_the_heat_up(self):
        bench = kettle(on_no_effect="safe")
        bench.request("setpoint", 105)
        bench.run(60)
        read_the_room(bench, 360)
        assert bench.actuator == 0

    def test_a_sensor_that_comes_and_goes_does_not_hide_it(self):
        bench = kettle(on_no_effect="safe")
        for _ in range(12):
            read_the_room(bench, 50)
            bench.run(7, read=False)
        assert bench.loop.interlock.no_effect

    def test_with_no_model_yet(self):
        table = oven(on_no_effect="safe", tuning={"sign": "positive"}, command={"initial": 0})
        bench = Bench(table, model=None)
        read_the_room(bench, 1500)
        assert (bench.state["phase"], bench.actuator) == ("tripped", 0)

    def test_a_long_heat_up_or_cold_water_is_no_alarm(self):
        bench = kettle(on_no_effect="safe")
        bench.request("setpoint", 100)
        bench.run(300)
        for _ in range(500):
            bench.feed(Reading(0, bench.plant.measure() - 60))
            bench.run(1, read=False)
        assert "no_effect" not in bench.kinds

    def test_nor_is_a_setpoint_out_of_reach(self):
        bench = Bench(oven(on_no_effect="safe", command={"range": [0, 70], "safe": 0}))
        bench.run(100)
        bench.request("setpoint", 290)
        bench.run(1500)
        assert (bench.actuator, "no_effect" in bench.kinds) == (70, False)

    def test_it_needs_a_safe_command(self):
        with pytest.raises(ValidationError, match="would do nothing"):
            LoopSettings.model_validate(oven(on_no_effect="safe", command={"safe": "hold"}))


@pytest.mark.parametrize("edit", [{}, {"tuning": {"speed": 0.4}}], ids=["same file", "edited"])
@pytest.mark.parametrize("rest", [300, 20])
def test_a_relays_least_off_time_outlives_a_crash(edit, rest):
    table = oven(trigger="clock", command={"relay": {"period": 600, "min_off": rest}})
    bench, saved, revision = Bench(table), None, 0
    # Only what the loop asked to have saved at once is on the disk.
    while [value for _, value in bench.sent[-2:]] != [100, 0]:
        bench.run(1)
        if bench.loop.event_log.revision != revision:
            saved, revision = bench.checkpoint(), bench.loop.event_log.revision
    after = Bench(table | edit | {"setpoint": 290}, plant=bench.plant, checkpoint=saved, now=bench.now + 7)
    after.run(40)
    assert rest <= next(time for time, value in after.sent if value) - bench.now < rest + 40


def until(bench, condition, most=3000):
    """Step the setpoint about, so that a changed plant is learned."""
    for k in range(most):
        if condition():
            return
        if k % 60 == 0:
            bench.request("setpoint", 150 + 30 * (k // 60 % 2))
        bench.run(1)
    raise AssertionError(bench.events)


def weakened():
    return Bench(oven(), plant=oven_plant(Dynamics(gain=1.0, lags=(100.0,), dead_time=10, ambient=120)))


@pytest.mark.parametrize("by_itself", [True, False])
def test_a_model_that_was_rolled_back_does_not_return_on_request(by_itself):
    bench = weakened()
    until(bench, lambda: "model_adopted" in bench.kinds)
    if by_itself:
        tuner = bench.loop.tuner
        tuner.supervisor.roll_back("it has predicted better", tuner.history)
        bench.run(20)
    else:
        bench.request("rollback", "now")
    assert "rolled_back" in bench.kinds
    assert bench.request("rollback", "now").kind == "request_refused"
    assert bench.state["model"]["gain"] == pytest.approx(3)


@pytest.mark.parametrize("under_way", ["a design", "a retune", "a retune's design"])
def test_freezing_keeps_the_model_whatever_is_under_way(under_way):
    bench = weakened()
    supervisor = bench.loop.tuner.supervisor
    if "retune" in under_way:
        bench.request("retune", "now")
        bench.run(20)
    if "design" in under_way:
        until(bench, lambda: supervisor.redesign and supervisor.redesign.estimate is not supervisor.estimate)
    bench.request("freeze", "on")
    bench.run(400)
    assert bench.state["model"]["gain"] == pytest.approx(3)
    assert bench.state["phase"] == "controlling"


def test_a_sign_in_the_file_replaces_a_saved_model_that_contradicts_it():
    bench = Bench(oven(), model=None)
    bench.run(400)
    bench.plant = oven_plant(Dynamics(gain=-3.0, lags=(100.0,), dead_time=10, ambient=320))
    bench = bench.restarted(oven(tuning={"sign": "negative"}), model=None)
    assert bench.run(500)[-20:] == pytest.approx(170, abs=1)
    assert "checkpoint_outdated" in bench.kinds


def test_a_failing_predictive_solver_is_an_event(monkeypatch):
    monkeypatch.setattr(predictive.daqp, "solve", lambda cost, *_, **__: (np.zeros(len(cost)), 0, -1, {}))
    bench = Bench(oven(controller={"kind": "predictive"}))
    bench.run(10)
    bench.request("setpoint", 290)
    assert bench.run(100)[-1] == pytest.approx(290, abs=1)
    assert bench.loop.event_log.totals["solver_failed"] >= 1


LATCHING = {"command": {"safe": 0}, "on_no_effect": "safe"}


@pytest.mark.parametrize(
    "keys",
    [{"setpoint": 292}, {"setpoint": 240, "measurement": {"range": [0, 1300]}}],
    ids=["high duty", "wide range"],
)
def test_a_fallen_probe_is_noticed_with_little_power_to_spare(keys):
    bench = Bench(oven(**LATCHING, **keys))
    bench.run(400)
    read_the_room(bench, 400)
    assert (bench.state["phase"], bench.actuator) == ("tripped", 0)


def test_a_program_that_waits_does_not_hide_a_fallen_probe():
    bench = Bench(oven(mode="manual", **LATCHING))
    bench.request("output", 0)
    bench.run(150)
    bench.request("program", '[{"to": 200, "over": "1h", "within": 5}]')
    bench.request("mode", "auto")
    read_the_room(bench, 2000)
    assert (bench.state["phase"], bench.actuator) == ("tripped", 0)


@pytest.mark.parametrize("interruption", ["manual", "restart"])
def test_an_interruption_below_an_unreachable_setpoint_latches_nothing(interruption):
    table = oven(setpoint=380, measurement={"range": [0, 400]}, **LATCHING)
    bench = Bench(table)
    bench.run(400)
    if interruption == "restart":
        bench = bench.restarted(table | {"tuning": {"speed": 0.4}})
    else:
        bench.request("mode", "manual")
        bench.run(1)
        bench.request("mode", "auto")
    bench.run(300)
    assert (bench.actuator, "no_effect" in bench.kinds) == (100, False)


def test_a_latch_turns_nothing_on_by_default():
    bench = Bench(oven(on_no_effect="safe"))
    bench.run(100)
    for _ in range(300):
        bench.feed(Reading(0, 250.0))
        bench.run(1, read=False)
    assert (bench.actuator, "no_effect" in bench.kinds) == (0, True)


def test_a_plant_that_the_safe_command_overheated_is_cut_as_the_sensor_returns():
    bench = Bench(oven(setpoint=60))
    bench.run(100)
    bench.run(50, read=False)
    assert bench.feed(Reading(0, bench.plant.measure())) == [0]
    assert bench.run(200)[-1] == pytest.approx(60, abs=1)


def test_a_relay_owes_nothing_for_an_outage():
    bench = Bench(oven(mode="manual", command={"safe": 0, "relay": {"period": 600}}))
    bench.request("output", 10)
    bench.run(200)
    bench.feed(Link(False))
    bench.wait(7200)
    bench.feed(Link(True))
    sent = len(bench.sent)
    bench.run(200)
    pulses = [b[0] - a[0] for a, b in itertools.pairwise(bench.sent[sent:]) if a[1]]
    assert sum(pulses) == pytest.approx(200, abs=60)


@pytest.mark.parametrize("safe", ["hold", 100])
def test_observe_turns_a_relay_off(safe):
    bench = Bench(oven(mode="manual", command={"safe": safe, "relay": {"period": 600}}))
    bench.request("output", 100)
    bench.run(5)
    bench.request("mode", "observe")
    assert bench.actuator == 0


@pytest.mark.parametrize("absence", ["restart", "outage"])
def test_a_ramp_starts_again_from_a_plant_that_cooled_meanwhile(absence):
    table = oven(setpoint_ramp=0.02)
    bench = Bench(table)
    bench.run(100)
    for _ in range(100):
        bench.plant.advance(0)
    if absence == "restart":
        bench = bench.restarted(table)
    else:
        bench.feed(Link(False))
        bench.feed(Link(True))
    assert bench.run(60)[-1] < 20 + 0.02 * 600 + 5


def test_the_guard_follows_a_model_file_that_the_sign_contradicts():
    bench = Bench(oven(tuning={"sign": "negative"}))
    bench.run(50)
    bench.request("setpoint", 100)
    assert bench.run(300).max() < 175
