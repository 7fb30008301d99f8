import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from service.config.signals import RelaySettings
from service.loop.time_proportioning import TimeProportioning


def switches(relay, duty, count):
    relay.advance(0.0, duty)
    times = []
    for _ in range(count):
        times.append(relay.due)
        relay.advance(times[-1], duty)
    return np.array(times)


@pytest.mark.parametrize("duty", [0.1, 0.5, 0.8])
def test_a_cycle_lasts_one_period(duty):
    times = switches(TimeProportioning(RelaySettings(period=60)), duty, 9)
    assert np.diff(times[::2]) == pytest.approx(60)
    assert times[1::2] - times[:-1:2] == pytest.approx(60 * duty)


@given(duty=st.floats(0.01, 0.99), min_on=st.floats(0, 100), min_off=st.floats(0, 100))
def test_least_times_stretch_the_cycle_and_keep_the_mean(duty, min_on, min_off):
    lasted = np.diff(
        switches(TimeProportioning(RelaySettings(period=60, min_on=min_on, min_off=min_off)), duty, 2001)
    )
    on, off = lasted[::2], lasted[1::2]
    assert on.min() >= min_on - 1e-6
    assert off.min() >= min_off - 1e-6
    assert on.sum() / lasted.sum() == pytest.approx(duty, abs=0.01)


def test_only_an_urgent_stop_cuts_the_least_on_time():
    relay = TimeProportioning(RelaySettings(period=60, min_on=30, min_off=30))
    relay.advance(0, 1)
    relay.advance(1, 0)
    assert relay.on
    relay.advance(2, 0, urgent=True)
    relay.advance(3, 1, urgent=True)
    assert (relay.on, relay.due) == (False, 32)
