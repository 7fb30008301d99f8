"""Bad stretches are found to the row, and sound signals that look like them are left alone."""

import numpy as np
import pytest
from scipy.signal import lfilter

from service.offline.identify.screening import screened
from service.offline.logs import Label, Log, Remarks

ROWS = 300
U = np.repeat([40.0, 60, 30, 55, 45, 65, 30, 50, 60, 40], 30)


def response(u, lag=8.0):
    pole = np.exp(-1 / lag)
    return u[0] + lfilter([0, 0, 1 - pole], [1, -pole], u - u[0])


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(0, size, ROWS)


def found_in(u, y):
    log = Log(u[:, None], y[:, None], [Label("u")], [Label("y")], 1.0, True, Remarks())
    return [(each.signal, each.kind, each.first, each.last) for each in screened(log)[1]]


def spoilt(signal, rows, value):
    signal = signal.copy()
    signal[rows] = value
    return signal


Y = np.round(2 * response(U) + noise(0.1), 2)
SHUTTING = np.repeat([0.0, 50, 0, 30, 60, 0, 45, 0, 60, 0], 30)


@pytest.mark.parametrize("value", [0, -127, 9999])
@pytest.mark.parametrize(("first", "last"), [(0, 2), (100, 100), (140, 210), (280, 299)])
def test_a_dropout(value, first, last):
    assert found_in(U, spoilt(Y, slice(first, last + 1), value)) == [(0, "dropout", first, last)]


def test_a_sentinel_within_the_range():
    assert found_in(U, spoilt(Y, slice(170, 174), 85)) == [(0, "dropout", 170, 173)]


def test_an_input_that_drops_out_alone_or_with_the_output():
    rows = slice(100, 110)
    assert found_in(spoilt(U, rows, -999), Y) == [(1, "dropout", 100, 109)]
    assert found_in(spoilt(U, rows, 0), spoilt(Y, rows, 0)) == [(n, "dropout", 100, 109) for n in (0, 1)]


@pytest.mark.parametrize(("first", "last"), [(66, 80), (125, 200), (245, 299)])
@pytest.mark.parametrize("resolution", [0.01, 1])
def test_a_frozen_value(first, last, resolution):
    y = np.round(Y / resolution) * resolution
    ((signal, kind, *rows),) = found_in(U, spoilt(y, slice(first, last + 1), y[first - 1]))
    assert (signal, kind, rows) == (0, "frozen", [first, last])


SOUND = {
    "a coarse sensor at rest": (U, np.round(response(U, 3) / 4) * 4),
    "no noise, and a quick plant": (U, np.round(response(U, 0.3), 2)),
    "a sensor that is slower than the log": (U, np.repeat(Y[::5], 5)),
    "a flow that stops at once": (SHUTTING, np.round(response(SHUTTING, 0.05) * (1 + noise(0.01)), 1)),
    "a quick-opening valve": (SHUTTING, np.round(response(8 * SHUTTING**0.5, 0.5) * (1 + noise(0.01)), 1)),
    "a speed that runs down": (SHUTTING, np.round(response(SHUTTING, 3) * (1 + noise(0.01)))),
    "a signal about zero": (U, np.round(response(U) - 40 + noise(0.2))),
    "an input that is truly off": (off := spoilt(U, slice(100, 110), 0), response(off) + noise(0.1)),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_signal_is_kept(name):
    assert found_in(*SOUND[name]) == []
