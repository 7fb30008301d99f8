"""More work than there is time for, on simulated clocks."""

import asyncio
from collections import Counter
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from service.config.settings import Settings
from service.loop.checkpoint import save_checkpoint
from service.loop.inputs import Gap, Overloaded, Reading, Start, Tick
from service.loop.sample_clock import SampleClock
from service.monitor.trend import TrendBuffer
from service.mqtt import inbox as inbox_module
from service.mqtt.inbox import LONGEST_WAIT, MAX_BYTES, MESSAGES_A_TURN, Inbox
from service.plants.lags import Dynamics
from service.runtime import overload as overload_module
from service.runtime import runner as runner_module
from service.runtime.fleet import Fleet
from service.runtime.overload import LOOKS_TO_BEGIN, LOOKS_TO_END, Overload
from service.runtime.timers import MOST_SLACK, Agenda, staggered
from service.storage.checkpoint_file import encode
from tests.support.bench import OVEN_MODEL, Bench, oven, oven_plant
from tests.support.rig import Service
from tests.support.waiting import wait_until


class Ticking:
    """Clock loops whose every tick takes the same time."""

    def __init__(self, periods):
        self.agenda, self.now, self.cost, self.ticks = Agenda(), 0.0, 0.0, Counter()
        self.periods = dict(enumerate(periods))
        for name, origin in staggered(self.periods, 0.0):
            clock = SampleClock(self.periods[name])
            clock.start(origin)
            self._arm(name, clock)

    def _arm(self, name, clock):
        self.agenda.set(clock.due, partial(self._tick, name, clock), min(clock.period, MOST_SLACK))

    def _tick(self, name, clock):
        self.ticks[name] += clock.advance(self.now) > 0
        self.now += self.cost
        self._arm(name, clock)

    def run(self, load, seconds):
        """The share of its ticks that each loop got, where all of them would take `load` times the time."""
        self.cost, self.ticks = load / sum(1 / period for period in self.periods.values()), Counter()
        end = self.now + seconds
        while self.now < end:
            self.now = max(self.now, self.agenda.first)
            # A turn is as small a part of this fleet as a real one is of a fleet that fills a core.
            self.agenda.ring(self.now, 2)
        return np.array([self.ticks[name] * period / seconds for name, period in self.periods.items()])


@pytest.mark.parametrize("load", [1.5, 2, 2.2])
@pytest.mark.parametrize("periods", [320 * [1.0], 300 * [1.0] + 30 * [0.1], 200 * [0.5] + 20 * [0.05, 1.0]])
def test_every_clock_loop_gets_its_share_and_all_once_the_load_falls(periods, load):
    fleet = Ticking(periods)
    assert fleet.run(load, 40).min() >= 0.8 / load
    fleet.run(0.5, 3)
    assert fleet.run(0.5, 10).min() >= 0.9


def test_a_timeout_goes_before_every_tick_that_is_overdue():
    agenda, rung = Agenda(), []
    for _ in range(100):
        agenda.set(0.0, partial(rung.append, "tick"), 0.01)
    agenda.set(9.99, partial(rung.append, "timeout"))
    agenda.ring(10.0, 2)
    assert rung == ["timeout", "tick"]
    assert (agenda.take_lateness(), agenda.take_lateness()) == (1000, 0)


def test_a_large_fleet_ticks_all_through_the_period_and_a_small_one_together():
    origins = dict(staggered(dict.fromkeys(range(3200), 2.0) | {"a": 5.0, "b": 5.0}, 100.0))
    assert (origins.pop("a"), origins.pop("b")) == (100.0, 100.0)
    assert np.histogram(list(origins.values()), 10, (98.001, 100.001))[0].tolist() == 10 * [320]


def test_ticks_count_from_the_origin():
    bench = Bench(oven(trigger="clock"))
    bench.feed(Start(origin=-7.0))
    assert bench.loop.deadline == 3.0


def test_every_topic_gets_its_share_of_answers_to_its_newest_message_and_no_request_is_lost(monkeypatch):
    topics, answered, ages, dropped, requests = [f"t{k}" for k in range(640)], Counter(), [], Counter(), []
    clock = [0.0]
    monkeypatch.setattr(inbox_module, "monotonic", lambda: clock[0])
    # The clock here counts turns, so they must all be as long.
    monkeypatch.setattr(inbox_module, "LONGER_TURNS", 1)

    def deliver(topic, payload, _):
        if topic == "set":
            requests.append(int(payload))
        else:
            answered[topic] += 1
            ages.append(clock[0] - float(payload))

    async def run(inbox, periods, a_turn):
        """Each topic gets a message in each period of 0.1 s."""
        for _ in range(periods):
            for at in range(0, len(topics), a_turn):
                clock[0] += 0.1 * a_turn / len(topics)
                for topic in topics[at : at + a_turn]:
                    inbox.put(topic, b"%f" % clock[0], False)
                await asyncio.sleep(0)
            inbox.put("set", b"%d" % next(numbers), False)

    async def main():
        inbox = Inbox(deliver, lambda topic, count: dropped.update({topic: count}), "set".__eq__)
        inbox.replaceable = lambda topic, _: topic != "set"
        await run(inbox, 60, 2 * MESSAGES_A_TURN)
        assert inbox.behind
        assert min(answered.values()) >= 0.45 * 60
        assert max(ages) < LONGEST_WAIT + 0.1
        assert max(ages[-5000:]) <= 0.1
        await run(inbox, 3, MESSAGES_A_TURN // 2)
        assert not inbox.behind
        inbox.drain()
        assert {answered[topic] + dropped[topic] for topic in topics} == {63}
        assert inbox.shed == dropped.total()

    numbers = iter(range(63))
    asyncio.run(main())
    assert requests == list(range(63))


def test_large_messages_in_line_are_bounded_and_all_counted():
    delivered, dropped = [], Counter()

    async def main():
        inbox = Inbox(
            lambda *message: delivered.append(message[0]), lambda *lost: dropped.update(dict([lost])), bool
        )
        inbox.replaceable, topics = lambda *_: True, [f"t{k // 2}" for k in range(600)]
        for topic in topics:
            inbox.put(topic, bytes(200_000), False)
            assert len(inbox) <= MAX_BYTES / 200_000
        inbox.drain()
        assert inbox.shed == dropped.total() == len(topics) - len(delivered)

    asyncio.run(main())


def test_behind_a_backlog_a_reading_past_a_trip_limit_goes_first_and_is_not_replaced(tmp_path):
    limits = {"trip": {"high": 200, "latch": True}}
    loops = {name: oven(name, measurement=limits, command={"safe": 0}) for name in ("a", "b")}
    loops["c"] = oven("c", measurement={"select": "t", "partial": True})
    settings, sent = Settings.model_validate({"state": {"directory": tmp_path}, "loops": loops}), []

    async def main():
        fleet = Fleet(settings, "test")
        await fleet.load(settings)
        fleet.connection.publish = lambda topic, payload, *_: sent.append((topic.split("/")[1], payload))
        fleet.link(True)
        fleet.receive("nobody's", b"", False)
        fleet.inbox.behind = True
        for name, payload in (("a", b"170"), ("a", b"171"), ("b", b"170"), ("b", b"250"), ("b", b"170")):
            fleet.receive(f"plant/{name}/measurement", payload, False)
        for payload in (b'{"t": 170}', b'{"other": 1}'):
            fleet.receive("plant/c/measurement", payload, False)
        fleet.inbox.drain()
        return {name: runner.loop.event_log.dropped for name, runner in fleet.runners.items()}

    assert asyncio.run(main()) == {"a": 1, "b": 1, "c": 0}
    assert [name for name, _ in sent] == ["b", "c", "a", "b"]
    assert sent[0] == sent[-1] == ("b", b"0")


def behind_a_backlog(tmp_path, loop, act):
    """Runs `act(fleet, runner, commands)` on one loop, with an inbox that is behind and takes no turn."""
    settings, sent = Settings.model_validate({"state": {"directory": tmp_path}, "loops": {"a": loop}}), []

    async def main():
        fleet = Fleet(settings, "test")
        await fleet.load(settings)
        fleet.connection.publish = lambda topic, payload, *_: (
            topic.endswith("command") and sent.append(payload)
        )
        fleet.link(True)
        fleet.receive("plant/a/measurement", b"170", False)
        fleet.inbox.behind = True
        act(fleet, fleet.runners["a"], sent)

    asyncio.run(main())


@pytest.mark.parametrize("waiting", [True, False])
def test_behind_a_backlog_a_sensor_is_lost_only_if_no_reading_waits(tmp_path, monkeypatch, waiting):
    def act(fleet, runner, sent):
        if waiting:
            fleet.receive("plant/a/measurement", b"171", False)
        late = runner.loop.deadline + 1
        monkeypatch.setattr(runner_module, "time", SimpleNamespace(monotonic=lambda: late))
        fleet.timers.ring(late, 5)
        assert (runner.loop.interlock.lost, sent[-1] == b"0") == (not waiting, not waiting)
        assert late < fleet.timers.first <= runner.loop.deadline

    behind_a_backlog(tmp_path, oven("a", command={"safe": 0}), act)


def test_behind_a_backlog_a_tick_acts_on_the_newest_reading(tmp_path, monkeypatch):
    def act(fleet, runner, sent):
        for payload in (b"171", b"172"):
            fleet.receive("plant/a/measurement", payload, False)
        due = runner.loop.deadline
        monkeypatch.setattr(runner_module, "time", SimpleNamespace(monotonic=lambda: due))
        fleet.timers.ring(due, 1)
        assert (runner.state()["measurement"], runner.loop.event_log.dropped, len(sent)) == (172, 1, 1)
        assert len(fleet.inbox) == 0

    behind_a_backlog(tmp_path, oven("a", trigger="clock"), act)


@pytest.mark.parametrize("ticks_late", [True, False])
def test_a_reading_waits_for_its_tick_only_while_ticks_are_late_and_not_for_long(monkeypatch, ticks_late):
    clock, delivered = [0.0], []
    monkeypatch.setattr(inbox_module, "monotonic", lambda: clock[0])

    async def main():
        inbox = Inbox(lambda topic, *_: delivered.append(topic), lambda *_: None, bool)
        inbox.replaceable, inbox.clocked, inbox.ticks_late = lambda *_: True, {"clock"}, lambda: ticks_late
        inbox.put("first", b"", False)
        inbox.behind = True
        for topic in ("clock", "message"):
            inbox.put(topic, b"", False)
        await asyncio.sleep(0)
        assert delivered[1:] == (["message"] if ticks_late else ["clock", "message"])
        # A newer one does not begin the wait again.
        clock[0] += 1.1 * LONGEST_WAIT
        inbox.put("clock", b"", False)
        await asyncio.sleep(0)
        assert (delivered[-1], len(inbox), inbox.behind) == ("clock", 0, False)

    asyncio.run(main())


def test_timers_ring_in_order_whichever_are_cancelled():
    rng, agenda, rung = np.random.default_rng(0), Agenda(), []
    times = rng.integers(40, size=600).tolist()
    timers = [agenda.set(when, partial(rung.append, k)) for k, when in enumerate(times)]
    agenda.ring(9, 100)
    cancelled = {k for k in range(600) if k not in rung and rng.random() < 0.7}
    for k in cancelled:
        agenda.cancel(timers[k])
    assert len(agenda) <= 2 * (500 - len(cancelled))
    agenda.ring(40, 600)
    assert rung == sorted(set(range(600)) - cancelled, key=lambda k: (times[k], k))
    assert len(agenda) == 0


def test_a_moment_behind_is_no_overload_and_a_moment_of_calm_does_not_end_one(caplog):
    behind, told = [], []
    overload = Overload(behind.pop, lambda: told.append(overload.standing))

    def look(*runs):
        for late, looks in runs:
            for _ in range(looks):
                behind.append(late)
                overload.look()
        return told

    assert look((True, LOOKS_TO_BEGIN - 1), (False, 1), (True, LOOKS_TO_BEGIN - 1)) == []
    assert look((True, 1), (False, LOOKS_TO_END - 1), (True, 1), (False, LOOKS_TO_END - 1)) == [True]
    assert look((False, 1)) == [True, False]
    assert caplog.text.count("Overloaded") == 1


def test_an_overloaded_loop_controls_and_learns_afterwards():
    bench = Bench(oven(), plant=oven_plant(Dynamics(gain=2.0, lags=(150.0,), dead_time=10, ambient=70)))

    def work():
        for setpoint in (185, 170, 185, 170):
            bench.request("setpoint", setpoint)
            assert bench.run(100)[-1] == pytest.approx(setpoint, abs=1)

    bench.feed(Overloaded(True))
    work()
    assert "model_adopted" not in bench.kinds
    assert "overloaded" in bench.state["reason"]
    assert "overloaded" not in bench.restarted(oven()).state["reason"]
    bench.feed(Overloaded(False))
    work()
    assert "model_adopted" in bench.kinds


@pytest.mark.parametrize(
    ("keys", "model", "every"),
    [
        ({"trigger": "clock"}, OVEN_MODEL, 2),
        ({"trigger": "message"}, OVEN_MODEL, 2),
        ({"trigger": "message"}, OVEN_MODEL, 4),
        ({"trigger": "clock", "controller": {"kind": "pid"}}, OVEN_MODEL, 2),
        ({"trigger": "clock", "controller": {"kind": "predictive"}}, OVEN_MODEL, 4),
        ({"trigger": "clock", "tuning": {"pid": {"gain": 0.5, "integral": 100}}}, None, 4),
    ],
)
def test_a_loop_that_gets_only_some_of_its_samples_still_meets_a_load_and_a_setpoint(keys, model, every):
    bench = Bench(oven(**keys), model)
    bench.run(20)
    bench.feed(Overloaded(True))
    bench.plant = oven_plant(Dynamics(gain=3.0, lags=(100.0,), dead_time=10, ambient=5))
    for setpoint in (170, 190):
        bench.request("setpoint", setpoint)
        outputs = []
        for sample in range(160):
            bench.now += 10
            reading = Reading(0, bench.plant.measure())
            if sample % every == 0:
                for event in (reading, Tick()) if bench.loop.clocked else (Gap(every - 1), reading):
                    bench.feed(event)
            bench.plant.advance(bench.actuator)
            outputs.append(bench.plant.output)
        assert np.abs(np.array(outputs[-30:]) - setpoint).mean() < 1.5
    assert bench.loop.event_log.gaps >= 300 / every


def test_the_trend_thins_out_only_for_a_loop_that_misses_samples():
    bench = Bench(oven())
    trend = TrendBuffer(bench.loop)
    bench.feed(Overloaded(True))
    for events, rows in (((), 8), ((Gap(1),), 10)):
        for _ in range(8):
            for event in events:
                bench.feed(event)
            bench.run(1)
            trend.record(bench.now)
        assert trend.written == rows


def test_an_overloaded_service_says_so(tmp_path, broker, monkeypatch, caplog):
    monkeypatch.setattr(overload_module, "LOOK_EVERY", 0.002)
    with Service(tmp_path, broker, {"oven": oven()}) as service:
        loop = service.fleet.runners["oven"].loop
        for standing in (True, False):
            monkeypatch.setattr(service.fleet.timers, "take_lateness", lambda late=standing: float(late))
            wait_until(lambda want=standing: loop.overloaded == want)
            assert service.metric("selftune_overloaded") == standing
    assert "Overloaded" in caplog.text


def test_under_overload_a_gap_does_no_more_than_count():
    fed, counted = Bench(oven()), Bench(oven())
    for bench in (fed, counted):
        bench.run(3)
        bench.feed(Overloaded(True))
    fed.loop.step(fed.now, Gap(2))
    counted.loop.count_dropped(2)
    assert fed.loop.event_log.dropped == 2
    for bench in (fed, counted):
        bench.run(1)
        bench.feed(Tick())
    assert encode(save_checkpoint(fed.loop)) == encode(save_checkpoint(counted.loop))
