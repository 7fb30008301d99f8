"""The trend and what is worked out from it, on a simulated clock."""

import numpy as np
import pytest

from estimators import Model, ModelMatrix
from service.loop.inputs import Gap
from service.monitor.health import LEAST_ROWS, RECENT_ROWS, Health
from service.monitor.trend import ROWS, TrendBuffer
from service.plants.lags import Dynamics
from tests.support.bench import Bench, oven, oven_plant


class Watched(Bench):
    def __init__(self, *arguments, **keys):
        self.trend, self.readings = None, []
        super().__init__(*arguments, **keys)
        self.trend = TrendBuffer(self.loop)
        self.health = Health(self.loop, self.trend)

    def feed(self, event):
        values = super().feed(event)
        if self.trend and self.loop.event_log.samples != self.trend.samples:
            self.trend.record(self.now)
            self.readings.append(event.value)
        return values


def test_the_trend_holds_the_latest_rows_in_order():
    bench = Watched(oven(measurement={"range": [100, 300]}))
    assert len(bench.trend.latest()) == 0
    for samples in (10, ROWS - 10, 7):
        bench.run(samples)
        rows = bench.trend.latest()
        assert 100 + 200 * rows["measurement"][:, 0] == pytest.approx(bench.readings[-ROWS:], abs=1e-4)
        sent = np.array(bench.sent[-ROWS:])
        assert rows["time"].tolist() == sent[:, 0].tolist()
        assert 100 * rows["command"][:, 0] == pytest.approx(sent[:, 1], abs=1e-4)
        assert bench.trend.latest(9).tobytes() == rows[-9:].tobytes()


def test_a_healthy_loop():
    bench = Watched(oven())
    bench.run(500)
    recent, (indices,) = bench.health.recent, bench.health.indices
    error = 170 - np.array(bench.readings[-RECENT_ROWS:])
    assert recent.tracking_error == pytest.approx([np.sqrt(np.mean(error**2))], rel=1e-3)
    assert recent.innovation == pytest.approx([0.1], rel=0.5)  # the sensor's noise
    assert recent.innovation_ratio == pytest.approx([1], abs=0.4)
    assert recent.saturation == [0]
    assert indices.oscillation < 0.3
    assert indices.minimum_variance > 0.6
    assert bench.health.margins.stable


def test_a_slow_plant_is_recorded_at_the_pace_of_its_model():
    pole = np.exp(-80 / 2000)
    model = Model([1, -pole], [3 * (1 - pole)], variance=0.01, sample_time=80)
    plant = oven_plant(Dynamics(gain=3.0, lags=(2000.0,), ambient=20))
    bench = Watched(oven(), ModelMatrix(((model,),)), plant)
    bench.run(8 * 300)
    means = np.reshape(bench.readings, (-1, 8)).mean(axis=1)
    assert 300 * bench.trend.latest()["measurement"][:, 0] == pytest.approx(means, abs=1e-4)
    assert bench.health.recent.innovation == pytest.approx([0.1 / np.sqrt(8)], rel=0.4)


def test_a_periodic_load_is_an_oscillation_until_the_loop_is_taken_over():
    bench = Watched(oven(tuning={"freeze": True}))
    measure = bench.plant.measure
    bench.plant.measure = lambda: measure() + 0.4 * np.sin(2 * np.pi * bench.now / 200)
    bench.run(600)
    (indices,) = bench.health.indices
    assert bench.health.oscillating
    assert indices.period == pytest.approx(200, rel=0.05)
    assert indices.minimum_variance < 0.3
    bench.request("mode", "manual")
    assert not bench.health.oscillating


def test_a_setpoint_schedule_is_no_oscillation():
    bench = Watched(oven())
    for step in range(20):
        bench.request("setpoint", 170 + 10 * (step % 2))
        bench.run(40)
    assert np.isnan(bench.health.indices[0].oscillation)
    bench.run(2 * LEAST_ROWS)
    assert bench.health.indices[0].oscillation < 0.5
    bench.feed(Gap(1))
    bench.run(50)
    assert np.isnan(bench.health.indices[0].oscillation)


def test_a_setpoint_out_of_reach_saturates():
    bench = Watched(oven(setpoint=5, tuning={"freeze": True, "sign": "positive"}))
    bench.run(300)
    assert bench.health.recent.saturation == [1]
    assert bench.health.recent.tracking_error == pytest.approx([15], abs=0.5)


def test_nothing_is_claimed_before_there_is_data():
    health = Watched(oven(), None).health
    assert np.isnan([*health.recent, health.indices[0][:1]]).all()
    assert health.margins is None
