"""`tuning.tolerance` and `command.min_change`."""

import numpy as np
import pytest

from service.loop.inputs import Link, Readback, Reading
from tests.support.bench import Bench, oven


def under_a_wandering_load(table):
    bench, outputs = Bench(table), []
    for t in range(1200):
        bench.plant.load = 8 * np.sin(t / 60)
        outputs += list(bench.run(1))
    return bench, abs(np.array(outputs) - 170).max(), abs(np.diff([value for _, value in bench.sent])).sum()


def test_a_tolerance_is_kept_with_hardly_more_travel_than_the_load_has():
    _, _, usual_travel = under_a_wandering_load(oven())
    bench, error, travel = under_a_wandering_load(oven(tuning={"tolerance": 6}))
    assert 1.5 < error < 6
    assert travel < 8 * 4 * 1200 / (120 * np.pi) < usual_travel / 2
    assert "tolerance" in bench.state["reason"]


def test_a_drifting_load_does_not_use_up_the_tolerance():
    bench, outputs = Bench(oven(tuning={"tolerance": 2})), []
    for t in range(300):
        bench.plant.load = t / 8
        outputs += list(bench.run(1))
    assert abs(np.mean(outputs[200:]) - 170) < 1.25


def test_an_error_within_a_wide_tolerance_is_not_taken_for_poor_control():
    bench = Bench(oven(tuning={"tolerance": 70}))
    bench.plant.load = 7
    assert bench.run(1500)[-1] > 185
    assert "relearning" not in bench.kinds


def test_a_new_setpoint_far_outside_the_tolerance_is_met_as_fast_as_ever():
    arrivals = []
    for tuning in ({}, {"tolerance": 3}):
        bench = Bench(oven(tuning=tuning))
        bench.run(20)
        bench.request("setpoint", 220)
        outputs = bench.run(200)
        arrivals.append(np.argmax(outputs > 214))
        assert abs(outputs[60:] - 220).max() < 3
    assert 0 < arrivals[1] <= arrivals[0] + 1


def test_with_min_change_a_tolerance_takes_few_messages():
    bench, error, _ = under_a_wandering_load(oven(tuning={"tolerance": 6}, command={"min_change": 2}))
    assert error < 6
    assert len(bench.sent) < 80
    assert abs(np.diff([value for _, value in bench.sent])).min() >= 2


def manual(**command):
    bench = Bench(oven(mode="manual", command={"min_change": 5} | command))

    def send(value):
        bench.request("output", value)
        before = len(bench.sent)
        bench.run(1)
        return [value for _, value in bench.sent[before:]]

    return bench, send


def test_smaller_changes_are_sent_only_to_reach_a_limit_or_the_safe_command():
    bench, send = manual(safe=20)
    sent = [send(value) for value in (50, 53, 54.9, 55, 97, 100, 100, 22, 20, 18)]
    assert sent == [[50], [], [], [55], [97], [100], [], [22], [20], []]
    bench.run(1)
    assert (bench.state["command"], bench.state["applied"]) == (18, 20)


def test_a_rate_below_min_change_still_arrives():
    _, send = manual(rate=0.2)
    assert [value for _ in range(9) for value in send(70)] == pytest.approx([52, 58, 64])


def test_what_was_sent_is_repeated_by_the_clock_after_an_outage_and_for_a_readback():
    bench, send = manual(repeat=35)
    assert [value for each in (50, *[52] * 7) for value in send(each)] == [50, 50, 50]
    bench, send = manual(readback="valve")
    send(50)
    bench.feed(Readback(0, 10))
    assert [value for _ in range(20) for value in send(50)] == [50]
    bench.feed(Link(False))
    bench.feed(Link(True))
    assert bench.feed(Reading(0, 170)) == [50]
