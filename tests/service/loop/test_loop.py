import itertools

import numpy as np
import pytest

from service.loop.inputs import Gap, Link, Ownership, Readback, Reading, Stop
from service.mqtt.command_format import CommandFormat
from tests.support.bench import OVEN_MODEL, Bench, oven, oven_plant


def test_observe_learns_from_another_controller_and_sends_nothing():
    bench = Bench(oven(mode="observe"), model=None)
    steps = np.random.default_rng(0).uniform(30, 70, 40)
    for command in np.repeat(steps, 15):
        bench.feed(Reading(0, bench.plant.measure()))
        bench.feed(Readback(0, command))
        bench.plant.advance(command)
    bench.wait(1000)
    bench.feed(Stop())
    assert bench.sent == []
    assert bench.state["model"]["gain"] == pytest.approx(3, rel=0.05)


def test_every_change_of_mode_is_bumpless():
    bench = Bench(oven(mode="observe", setpoint=110, command={"initial": 0}))
    bench.feed(Readback(0, 30))
    bench.actuator = 30
    bench.run(100)
    for mode in ("manual", "auto", "observe", "auto", "manual"):
        bench.request("mode", mode)
        bench.run(20)
    assert len(bench.sent) == 80
    assert all(value == pytest.approx(30, abs=2) for _, value in bench.sent)


def test_a_readback_is_where_a_loop_starts():
    bench = Bench(oven(mode="manual", command={"readback": "applied"}))
    bench.feed(Readback(0, 12))
    assert bench.feed(Reading(0, 170)) == [12]


def test_a_clocked_readback_is_averaged_over_the_sample():
    bench = Bench(oven(mode="observe", trigger="clock"))
    bench.feed(Readback(0, 0))
    bench.feed(Reading(0, 170))
    bench.wait(7.5)
    bench.feed(Readback(0, 100))
    bench.wait(2.5)
    assert bench.state["applied"] == pytest.approx(25)


def test_a_silent_readback_gives_way_to_the_command_after_its_timeout():
    bench = Bench(oven(setpoint=200, command={"readback": {"topic": "applied", "timeout": 30}}))
    bench.feed(Readback(0, 50))
    assert bench.run(150)[-1] == pytest.approx(200, abs=1)


@pytest.mark.parametrize(
    ("name", "text", "why"),
    [
        ("setpoint", "301", "outside 0 to 300"),
        ("setpoint", "nan", "not a number"),
        ("setpoint", "1e999", "not a finite number"),
        ("setpoint", "18,5", "decimal comma"),
        ("setpoint", "[1, 2]", "not one number"),
        ("output", "20", "manual first"),
        ("mode", "fast", "not observe, manual or auto"),
        ("freeze", "maybe", "neither on nor off"),
        ("rollback", "now", "no earlier model"),
        ("retune", "", "empty"),
        ("setpiont", "1", "the requests are"),
    ],
)
def test_a_refused_request_says_why_and_changes_nothing(name, text, why):
    bench = Bench(oven())
    before = bench.state
    kind, reason = bench.request(name, text)
    assert kind == "request_refused"
    assert why in reason
    assert bench.state == before


def test_a_loop_with_no_initial_command_cannot_be_made_to_publish():
    bench = Bench(oven(mode="observe", command={"initial": None}))
    assert "command.initial" in bench.request("mode", "manual").reason
    assert bench.state["mode"] == "observe"


def test_retune_and_freeze_reach_the_tuner():
    bench = Bench(oven())
    bench.request("freeze", "ON")
    assert bench.restarted(oven()).state["frozen"]
    bench.request("freeze", '"false"')
    bench.request("retune", "now")
    bench.run(5)
    assert (bench.state["phase"], bench.state["frozen"]) == ("commissioning", False)


def test_the_rate_limit_binds_auto_and_manual_but_not_the_safe_command():
    bench = Bench(oven(setpoint=250, command={"rate": 0.2, "safe": 0}))
    bench.run(30)
    bench.request("mode", "manual")
    bench.request("output", 40)
    bench.run(40)
    moves = np.diff([50] + [value for _, value in bench.sent])
    assert (moves.max(), moves.min()) == (pytest.approx(2), pytest.approx(-2))
    assert bench.actuator == 40
    assert bench.wait(50)[0] == 0


def test_the_setpoint_ramps_from_the_measurement():
    bench = Bench(oven(setpoint=230, setpoint_ramp=0.1))
    outputs = bench.run(30)
    assert bench.state["working_setpoint"] == pytest.approx(200, abs=0.5)
    assert 190 < outputs[-1] < 202
    assert bench.run(80)[-1] == pytest.approx(230, abs=1)


@pytest.mark.parametrize("trigger", ["clock", "message"])
@pytest.mark.parametrize("mode", ["auto", "manual"])
@pytest.mark.parametrize(("beyond", "just_inside"), [(201, 198), (99, 102)])
def test_a_trip_is_immediate_and_clears_with_hysteresis(trigger, mode, beyond, just_inside):
    trip = {"trip": {"low": 100, "high": 200}}
    bench = Bench(oven(trigger=trigger, mode=mode, measurement=trip, command={"safe": 5}))
    bench.run(5)
    assert bench.feed(Reading(0, beyond)) == [5]
    assert bench.feed(Reading(0, just_inside)) + bench.wait(10) == [5]
    assert bench.state["phase"] == "tripped"
    assert bench.run(150)[-1] == pytest.approx(170, abs=1)
    assert bench.request("setpoint", beyond).kind == "request_refused"


def test_a_latched_trip_outlasts_a_restart_and_waits_for_an_operator():
    table = oven(measurement={"trip": {"high": 200, "latch": True}}, command={"safe": 0})
    bench = Bench(table)
    bench.feed(Reading(0, 210))
    bench.request("mode", "auto")
    assert bench.state["phase"] == "tripped"
    bench = bench.restarted(table | {"setpoint_ramp": 1})
    bench.run(10)
    assert {value for _, value in bench.sent} == {0}
    bench.request("mode", "auto")
    assert bench.run(150)[-1] == pytest.approx(170, abs=1)


def test_hold_repeats_the_last_command():
    bench = Bench(oven(setpoint=200, command={"safe": "hold"}))
    bench.run(100)
    last = bench.actuator
    assert set(bench.wait(200)) == {last}


def test_only_an_output_given_after_the_loss_overrides_the_safe_command():
    bench = Bench(oven(mode="manual", command={"safe": 0}))
    bench.request("output", 80)
    bench.run(3)
    assert set(bench.wait(100)) == {0}
    bench.request("output", 20)
    assert set(bench.wait(100)) == {20}
    bench.run(3)
    assert set(bench.wait(100)) == {0}


@pytest.mark.parametrize(
    ("command", "parting"),
    [
        ({}, []),
        ({"safe": 10}, [10]),
        ({"safe": 10, "on_stop": "hold"}, []),
        ({"on_stop": "safe"}, [50]),
        ({"relay": {"period": 10}}, [0]),
    ],
)
def test_what_is_sent_on_stopping(command, parting):
    table = oven(setpoint=200, command=command)
    bench = Bench(table)
    for _ in range(3):
        bench.feed(Reading(0, 200))
    last = bench.state["command"]
    assert bench.feed(Stop()) == parting
    assert bench.restarted(table).state["command"] == last


def test_a_relay_is_switched_off_when_its_loop_starts_to_observe():
    bench = Bench(oven(mode="manual", command={"relay": {"period": 10}, "initial": 100}))
    bench.run(1)
    assert bench.actuator == 100
    bench.request("mode", "observe")
    assert bench.actuator == 0


def test_a_loop_in_standby_is_silent_and_resumes_from_what_it_overheard():
    bench = Bench(oven(setpoint=110, command={"safe": 0}))
    bench.feed(Ownership("newer"))
    bench.feed(Readback(0, 30))
    bench.actuator = 30
    bench.run(100)
    assert (bench.sent, bench.state["phase"]) == ([], "standby")
    bench.feed(Ownership(None))
    assert bench.feed(Reading(0, 110)) == [pytest.approx(30, abs=2)]


def test_nothing_is_sent_while_the_link_is_down_and_shed_messages_are_a_gap():
    bench = Bench(oven(measurement={"trip": {"high": 200}}))
    bench.run(3)
    bench.feed(Gap(7))
    assert (bench.loop.event_log.dropped, bench.loop.event_log.gaps) == (7, 1)
    bench.feed(Link(False))
    assert bench.feed(Reading(0, 170)) + bench.feed(Reading(0, 250)) + bench.wait(500) == []
    assert bench.feed(Stop()) == []


class TestTimestamps:
    def answered(self, arrivals):
        bench, answers = Bench(oven(measurement={"timeout": 50})), []
        for now, stamp in arrivals:
            bench.wait(now - bench.now)
            answers.append(len(bench.feed(Reading(0, 170, stamp))))
        return answers, bench.loop.event_log.refused

    def test_duplicates_and_older_readings_are_not_samples(self):
        answers, refused = self.answered([(0, 1000), (1, 1000), (20, 1020), (21, 1010), (30, 1030)])
        assert answers == [1, 0, 1, 0, 1]
        assert refused == {"duplicate": 1, "out_of_order": 1}

    def test_a_gateways_backlog_is_late_until_it_has_caught_up(self):
        answers, refused = self.answered([(0, 1000), *((200 + k / 100, 1000 + 10 * k) for k in range(1, 21))])
        assert answers == [1] + 15 * [0] + 5 * [1]
        assert refused == {"late": 15}

    @pytest.mark.parametrize(("jump", "lost"), [(3600, 0), (-3600, 2)])
    def test_a_device_clock_may_be_set(self, jump, lost):
        answers, _ = self.answered([(10 * k, 9000 + 10 * k + jump * (k >= 3)) for k in range(10)])
        assert answers == 3 * [1] + lost * [0] + (7 - lost) * [1]


def test_a_command_from_before_an_outage_is_not_repeated_after_it():
    bench = Bench(oven(trigger="clock", command={"repeat": 5}))
    bench.run(3)
    bench.feed(Link(False))
    bench.wait(500)
    bench.feed(Link(True))
    assert bench.wait(30) == []


def test_a_learned_model_outlives_its_model_file_but_not_a_new_one():
    bench = Bench(oven())
    assert bench.restarted(oven(), model=None).state["model"] == bench.state["model"]
    newer = OVEN_MODEL.rescaled([2], [1])
    assert bench.restarted(oven(), model=newer).state["model"]["gain"] == pytest.approx(6)


def test_the_state_gives_a_pids_gains_in_engineering_units():
    narrow = oven(controller={"kind": "pid"})
    wide = oven(controller={"kind": "pid"}, measurement={"range": [0, 600]})
    assert Bench(narrow).state["pid"]["kp"] == pytest.approx(Bench(wide).state["pid"]["kp"], rel=0.3)


@pytest.mark.parametrize("keys", [{"decimals": 0}, {"decimals": 1, "scale": 10}], ids=["whole", "scaled"])
def test_repeat_compares_the_payload_as_sent(keys):
    bench = Bench(oven(command={"repeat": "1h"} | keys), plant=oven_plant(noise=0.03))
    bench.run(8640 // 4)
    payloads = [CommandFormat(bench.loop.settings.command[0]).write(value) for _, value in bench.sent]
    assert len(payloads) >= 6
    assert sum(a == b for a, b in itertools.pairwise(payloads)) <= 24 // 4
