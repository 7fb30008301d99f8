"""Sensor noise and spikes, judged without a model."""

import math

from estimators.jit import Vector, lean_kernel
from estimators.recursive.load_filter import FINEST_NOISE

# Noise alone jumps this many deviations about once in 50,000 samples.
SPIKE = 6.0
# A larger least step than this, as a share of the range, is the plant's jump, not the sensor's resolution.
COARSEST_SENSOR = 0.03
FEWEST_READINGS = 12


def noise_level(y: Vector) -> float:
    """The deviation of the white noise on `y`, unmoved by steps, spikes, smooth motion and gaps."""
    return _level(y.copy())


@lean_kernel
def _level(y: Vector) -> float:
    """`noise_level`, which overwrites `y` with its bends."""
    bends, count, repeats, resolution = y, 0, 0, math.inf
    for t in range(2, len(y)):
        bend, step = abs(y[t] - 2 * y[t - 1] + y[t - 2]), abs(y[t] - y[t - 1])
        if math.isfinite(bend):
            bends[count], count = bend, count + 1
            if step == 0:
                repeats += 1
            else:
                resolution = min(resolution, step)
    # A sensor that repeats itself is rounding, and its error is hidden for as long as the plant is still.
    rounding = resolution / math.sqrt(12) if 5 * repeats > count and resolution < COARSEST_SENSOR else 0.0
    # The mean of the bends, less the outliers that the mean before it exposed.
    mean = math.inf
    for _ in range(5):
        total, kept = 0.0, 0
        for i in range(count):
            if bends[i] <= 4 * mean:
                total, kept = total + bends[i], kept + 1
        before, mean = mean, total / max(kept, 1)
        if mean == before:
            break
    return max(mean * math.sqrt(math.pi / 12), rounding, FINEST_NOISE)


@lean_kernel
def _inside(value: float) -> float:
    return value if 0 < value < 1 else math.nan


@lean_kernel
def sensor_noise(held: Vector, fresh: Vector, scratch: Vector) -> float:
    """`noise_level` for a sensor that may be slow, pinned or report only changes; NaN if it shows nothing.

    `held` repeats the last value where `fresh` is not finite.
    """
    count, steps, least, total = 0, 0, math.inf, 0.0
    for t in range(len(held)):
        if math.isfinite(fresh[t]):
            scratch[count], count = fresh[t], count + 1
        step = abs(_inside(held[t]) - _inside(held[max(t - 1, 0)]))
        if step > 0:
            steps, least, total = steps + 1, min(least, step), total + step
    # Steps that are all about as large as the least are a sensor's resolution, and its silences are readings.
    if not (count >= FEWEST_READINGS and least * steps < 0.3 * total):
        count = len(held)
        for t in range(count):
            scratch[t] = _inside(held[t])
    return _level(scratch[:count]) if steps else math.nan


@lean_kernel
def is_spike(before: float, reading: float, after: float, noise: float) -> bool:
    """Whether `reading` stands far outside both of its neighbours."""
    outside = max(reading - max(before, after), min(before, after) - reading)
    return bool(outside > SPIKE * noise + abs(after - before) / 2)
