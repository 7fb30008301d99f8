"""The faults that users of other controllers report, one scenario each.

Those that need a broker (retained requests, two writers) are in tests/service/runtime.
"""

from dataclasses import replace

import numpy as np
import pytest

from service.loop.inputs import Availability, BadPayload, Inhibit, Link, Readback, Reading, Tick
from service.plants.lags import Dynamics, LagPlant
from tests.support.bench import OVEN, Bench, oven, oven_plant

SAFE = {"safe": 0}


def commissioned(table=None, **plant):
    bench = Bench(table or oven(), model=None, plant=oven_plant(**plant))
    bench.run(500)
    assert bench.state["model"]
    return bench


def test_a_restart_keeps_the_integrator_model_mode_and_setpoint():
    table = oven(mode="observe")
    before = Bench(table, model=None)
    before.request("mode", "auto")
    before.run(500)
    before.request("setpoint", 200)
    before.plant.load = -15
    before.run(300)
    last = before.actuator
    after = before.restarted(table, model=None)
    assert after.state["model"] == before.state["model"] is not None
    outputs = after.run(100)
    assert (after.state["mode"], after.state["setpoint"]) == ("auto", 200)
    assert after.sent[0][1] == pytest.approx(last, abs=2)
    assert np.abs(outputs - 200).max() < 1
    assert after.state["phase"] != "commissioning"


def test_an_operators_value_survives_unless_the_files_own_has_changed():
    bench = Bench(oven())
    bench.request("setpoint", 200)
    bench.request("mode", "manual")
    edited = bench.restarted(oven(setpoint=150)).state
    assert (edited["setpoint"], edited["mode"]) == (150, "manual")
    edited = bench.restarted(oven(mode="observe")).state
    assert (edited["setpoint"], edited["mode"]) == (200, "observe")


@pytest.mark.parametrize("trigger", ["clock", "message"])
def test_an_outage_is_a_gap_and_not_one_long_sample(trigger):
    bench = commissioned(oven(trigger=trigger, command=SAFE))
    gain, last, count = bench.state["model"]["gain"], bench.actuator, len(bench.sent)
    bench.feed(Link(False))
    bench.plant.load = -10
    bench.run(360, read=False)
    bench.feed(Link(True))
    assert bench.wait(10) == []
    assert len(bench.sent) == count
    outputs = bench.run(200)
    assert bench.sent[count][1] > last - 2  # not from the safe command, which never left
    assert bench.loop.event_log.gaps == 1
    assert bench.loop.event_log.missed_ticks == 0
    assert bench.state["model"]["gain"] == pytest.approx(gain, rel=0.1)
    assert outputs.max() < 178
    assert outputs[-1] == pytest.approx(170, abs=1)


def test_ticks_do_not_drift_however_late_each_is_served():
    bench = Bench(oven(trigger="clock", sample_time=0.1, mode="manual"), model=None, now=12345.678)
    for _ in range(5000):
        bench.now = bench.loop.deadline + 0.03
        bench.feed(Reading(0, 170))
        bench.feed(Tick())
    assert bench.sent[-1][0] == pytest.approx(12345.678 + 500.03, abs=1e-6)
    assert (len(bench.sent), bench.loop.event_log.missed_ticks) == (5000, 0)


def test_missed_ticks_are_counted_and_not_made_up():
    bench = Bench(oven(trigger="clock"))
    bench.run(5)
    bench.now += 35
    bench.feed(Reading(0, 170))
    assert len(bench.wait(0)) == 1
    assert (bench.loop.event_log.missed_ticks, bench.loop.event_log.gaps) == (2, 1)


@pytest.mark.parametrize("trigger", ["clock", "message"])
class TestDeadSensor:
    def test_one_that_never_spoke_gives_the_safe_command_counted_from_start_up(self, trigger):
        bench = Bench(oven(trigger=trigger, command=SAFE), now=777.0)
        assert bench.wait(49.9) == []
        assert bench.wait(0.1) == [0]
        assert bench.wait(30) == [0, 0, 0]
        assert bench.state["phase"] == "sensor_lost"

    def test_the_return_is_automatic_and_bumpless(self, trigger):
        bench = Bench(oven(trigger=trigger, setpoint=140, command={"safe": 40}))
        bench.run(100)
        bench.plant.load = 0.5
        bench.run(100, read=False)
        assert bench.actuator == 40
        count = len(bench.sent)
        outputs = bench.run(100)
        assert bench.sent[count][1] == pytest.approx(40, abs=3)
        assert outputs[-1] == pytest.approx(140, abs=0.5)
        assert [kind for kind in bench.kinds if "sensor" in kind] == ["sensor_lost", "sensor_returned"]

    def test_a_flapping_link_does_not_hide_it(self, trigger):
        bench = Bench(oven(trigger=trigger, command=SAFE))
        bench.run(5)
        for _ in range(4):
            bench.feed(Link(False))
            bench.feed(Link(True))
            bench.wait(20)
        assert bench.actuator == 0


def test_bad_readings_are_counted_change_nothing_and_do_not_flood():
    clean, dirty = Bench(oven()), Bench(oven())
    for _ in range(30):
        for _ in range(50):
            assert dirty.feed(BadPayload(0, "'unavailable' is not a number")) == []
            assert dirty.feed(Reading(0, 331)) == dirty.feed(Reading(0, float("nan"))) == []
        clean.run(1)
        dirty.run(1)
    assert dirty.sent == clean.sent
    assert dirty.state["bad_readings"] == 4500
    assert dirty.kinds.count("bad_reading") == 5


def test_one_wild_reading_in_range_is_answered_but_not_believed():
    bench = Bench(oven())
    bench.run(100)
    last = bench.actuator
    assert bench.feed(Reading(0, 20)) == [pytest.approx(last, abs=2)]
    assert np.abs(bench.run(50) - 170).max() < 1
    assert bench.loop.tuner.spikes == 1


class TestReportOnChange:
    TABLE = oven(trigger="clock", measurement={"availability": "plant/oven/status"}, command=SAFE)

    def run(self, bench, samples, reported=np.nan):
        for _ in range(samples):
            value = round(bench.plant.output * 2) / 2
            if value != reported:
                bench.feed(Reading(0, reported := value))
            bench.run(1, read=False)

    @pytest.mark.parametrize("given", [True, False])
    def test_it_stays_live_and_the_loop_reaches_its_setpoint(self, given):
        bench = Bench(self.TABLE) if given else Bench(self.TABLE, model=None)
        bench.feed(Availability(0, True))
        self.run(bench, 600)
        bench.request("setpoint", 180)
        bench.plant.load = 3
        self.run(bench, 400)
        assert "sensor_lost" not in bench.kinds
        assert bench.state["model"]
        assert bench.plant.output == pytest.approx(180, abs=1)

    def test_a_held_value_is_not_learned_from(self, monkeypatch):
        bench = Bench(self.TABLE)
        bench.feed(Availability(0, True))
        bench.feed(Reading(0, 170))
        control, news = bench.loop.tuner.step, []

        def spy(y, inputs, setpoint, learn):
            news.append(learn and not np.isnan(y[0]))
            return control(y, inputs, setpoint, learn)

        monkeypatch.setattr(bench.loop.tuner, "step", spy)
        bench.wait(1000)
        assert news == [True] + 99 * [False]
        assert "no change" in bench.state["reason"]

    def test_going_offline_is_safe_at_once(self):
        bench = Bench(self.TABLE)
        bench.feed(Availability(0, True))
        bench.run(5)
        assert bench.feed(Availability(0, False)) == [0]
        bench.feed(Availability(0, True))
        assert set(bench.wait(100)) == {0}
        assert bench.run(100)[-1] == pytest.approx(170, abs=1)

    def test_an_online_device_that_sends_nan_is_lost_after_the_timeout(self):
        bench = Bench(self.TABLE)
        bench.feed(Availability(0, True))
        bench.run(1)
        bench.wait(1000)
        bench.feed(BadPayload(0, "nan"))
        assert 0 not in bench.wait(49)
        assert bench.wait(1)[-1] == 0


@pytest.mark.parametrize("trigger", ["clock", "message"])
def test_a_retained_measurement_is_of_unknown_age(trigger):
    bench = Bench(oven(trigger=trigger, command=SAFE))
    bench.wait(40)
    assert bench.feed(Reading(0, 100, retained=True)) == []
    assert "unknown age" in bench.state["reason"]
    assert bench.wait(10) == [0]
    assert bench.state["samples"] == 0


def test_a_retained_measurement_is_used_once_the_device_is_known_to_be_online():
    bench = Bench(TestReportOnChange.TABLE)
    bench.feed(Reading(0, 160, retained=True))
    bench.feed(Availability(0, True))
    assert bench.wait(100)[-1] > 50
    assert "sensor_lost" not in bench.kinds


def test_a_long_spell_with_no_excitation_ends_in_no_burst():
    """`python -m benchmarks.endurance flat` runs ten million samples."""
    bench = commissioned()
    gain = bench.state["model"]["gain"]
    bench.run(100)
    for _ in range(30_000):
        bench.feed(Reading(0, 170.0))
    bench.request("setpoint", 190)
    outputs = bench.run(200)
    assert outputs.max() < 195
    assert np.abs(outputs[-100:] - 190).max() < 1
    assert bench.state["model"]["gain"] == pytest.approx(gain, rel=0.15)


def test_a_nan_from_the_controller_is_never_sent_or_saved(monkeypatch):
    bench = commissioned(oven(command=SAFE))
    model = bench.state["model"]
    monkeypatch.setattr(bench.loop.tuner, "step", lambda *_: [np.nan])
    assert bench.feed(Reading(0, 170)) == bench.feed(Reading(0, 170)) == [0]
    assert (bench.state["phase"], bench.state["model"]) == ("fault", model)
    assert bench.checkpoint()["tuner"]["state"] is None
    restarted = bench.restarted(oven(command=SAFE), model=None)
    bench.request("mode", "auto")
    for each in (bench, restarted):
        assert each.state["model"]["gain"] == pytest.approx(model["gain"])
        assert each.run(100)[-1] == pytest.approx(170, abs=1)


def test_a_new_model_goes_on_trial_and_there_is_a_way_back():
    bench = commissioned()
    assert bench.state["model"]["gain"] == pytest.approx(3, rel=0.2)
    bench.plant.dynamics = replace(OVEN, gain=7.5)
    for sample in range(2000):
        if sample % 80 == 0:
            bench.request("setpoint", 170 + 20 * (sample % 160 == 0))
        before = bench.state["model"]
        bench.run(1)
        if bench.state["model"] != before:
            break
    assert (bench.kinds[-1], bench.state["phase"]) == ("model_adopted", "trial")
    assert bench.request("rollback", "now").kind in ("request_accepted", "rolled_back")
    assert "rolled_back" in bench.kinds
    assert bench.state["model"] == before


def test_a_slow_plant_is_commissioned_however_long_it_takes():
    slow = Dynamics(gain=3, lags=(20_000, 2000), dead_time=600, ambient=20)
    bench = Bench(oven(), model=None, plant=oven_plant(slow))
    outputs = bench.run(25_000)
    assert bench.state["model"]
    assert np.abs(outputs[-1000:] - 170).max() < 1.5


def test_a_dead_actuator_is_reported_and_not_wound_up_against():
    bench = Bench(oven(setpoint=200))
    for _ in range(1000):
        bench.feed(Reading(0, 170))
    assert "actuator" in bench.state["reason"]
    outputs = bench.run(200)
    assert outputs.max() < 230
    assert np.abs(outputs[-100:] - 200).max() < 1


def test_a_dead_actuator_is_reported_during_commissioning():
    bench = Bench(oven(), model=None, plant=oven_plant(replace(OVEN, gain=0, ambient=170)))
    bench.run(5000)
    assert bench.state["model"] is None
    assert "actuator" in " ".join([bench.state["reason"], *(reason for _, reason in bench.events)])


def test_an_overridden_command_is_learned_from_the_readback():
    bench = Bench(oven(command={"readback": "plant/oven/applied"}), model=None)

    def run(samples, override=None):
        for _ in range(samples):
            (command,) = bench.feed(Reading(0, bench.plant.measure()))
            applied = command if override is None else override
            bench.feed(Readback(0, applied))
            bench.plant.advance(applied)

    run(500)
    run(300, override=30)
    assert "actuator_astray" in bench.kinds
    assert "reports 30" in bench.state["reason"]
    run(200)
    assert bench.state["model"]["gain"] == pytest.approx(3, rel=0.15)
    assert bench.plant.output == pytest.approx(170, abs=1)


def test_nothing_is_learned_while_the_boiler_is_off():
    bench = commissioned(oven(inhibit="plant/boiler/off"))
    model = bench.state["model"]
    bench.feed(Inhibit(True))
    bench.plant.dynamics = replace(OVEN, gain=0.3)
    bench.run(1000)
    assert "inhibit" in bench.state["reason"]
    assert bench.state["model"] == model
    bench.plant.dynamics = OVEN
    bench.feed(Inhibit(False))
    assert bench.run(300)[-1] == pytest.approx(170, abs=1)
    assert bench.state["model"]["gain"] == pytest.approx(3, rel=0.15)


def test_the_reason_says_why_nothing_is_learned():
    bench = Bench(oven(mode="observe"), model=None)
    assert "Waiting for a reading" in bench.state["reason"]
    bench.run(3)
    assert "nothing has been heard of the command" in bench.state["reason"]
    bench.feed(Readback(0, 50))
    for _ in range(3):
        bench.now += 40
        bench.feed(Reading(0, 170))
    assert "sample_time" in bench.state["reason"]
    bench.feed(Link(False))
    assert "broker" in bench.state["reason"]
    frozen = Bench(oven(tuning={"freeze": True}))
    frozen.run(3)
    assert "frozen" in frozen.state["reason"]


@pytest.mark.parametrize("given", [True, False])
def test_a_relay_keeps_its_least_times_and_still_controls(given):
    relay = {"period": 10, "min_on": 2, "min_off": 3}
    table = oven(trigger="clock", setpoint=120, command={"relay": relay})
    bench = Bench(table) if given else Bench(table, model=None)
    plant = LagPlant(OVEN, 0.5, 50, 0.1)
    readings = []
    for step in range(20 * 600):
        if step % 20 == 19:
            readings.append(plant.measure())
            bench.feed(Reading(0, readings[-1]))
        bench.wait(0.5)
        plant.advance(bench.actuator)
    times, values = np.array(bench.sent).T
    assert set(values) == {0, 100}
    switches = np.flatnonzero(np.diff(values)) + 1
    lasted, was_on = np.diff(times[switches]), values[switches[:-1]] > 0
    assert lasted[was_on].min() >= 2 - 1e-9
    assert lasted[~was_on].min() >= 3 - 1e-9
    assert np.mean(readings[-100:]) == pytest.approx(120, abs=1)
    assert bench.state["model"]


def test_cooling_needs_no_inverted_logic():
    bench = commissioned(dynamics=replace(OVEN, gain=-3, ambient=320))
    bench.request("setpoint", 150)
    assert bench.run(150)[-1] == pytest.approx(150, abs=1)
    assert bench.state["model"]["gain"] == pytest.approx(-3, rel=0.2)


@pytest.mark.parametrize(("sign", "adopted"), [("positive", {1}), ("negative", set())])
def test_a_given_sign_is_never_contradicted(sign, adopted):
    """The oven heats. The first case shows that the second has time to adopt the model that it must not."""
    bench, models = Bench(oven(tuning={"sign": sign}), model=None), []
    for _ in range(150):
        bench.run(10)
        models.append(bench.state["model"])
    assert {np.sign(sum(model["b"])) for model in models if model} == adopted


def test_an_unchanged_command_is_sent_every_sample_or_at_a_set_interval():
    every = Bench(oven(trigger="clock", mode="manual"))
    every.run(30)
    assert [value for _, value in every.sent] == 30 * [50]
    sparing = Bench(oven(trigger="clock", mode="manual", command={"repeat": 95}))
    sparing.run(25)
    sparing.request("output", 20)
    sparing.run(5)
    assert sparing.sent == [(10, 50), (105, 50), (200, 50), (260, 20)]
