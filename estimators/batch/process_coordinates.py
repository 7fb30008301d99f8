"""The coordinates in which processes are fitted: their bounds, their prior, and their errors."""

import math

import numpy as np

from estimators.jit import Matrix, Vector, kernel, lean_kernel
from estimators.linear import invert_definite
from estimators.models.process import LONGEST_LAG, SHORTEST_LAG, SHORTEST_PERIOD, Process, discretise

# A channel's coordinates: gain at the response time, log lag, log period, log damping, lead, delay. The gain
# at the response time, unlike the static gain, is well determined even when the lag is too long to measure.
WIDTH = 6
LOWEST = (-1e3, math.log(SHORTEST_LAG), math.log(SHORTEST_PERIOD), math.log(0.03), -1e3, 0.0)
HIGHEST = (1e3, math.log(LONGEST_LAG), math.log(1e3), math.log(6.0), 1e3, 1e3)
# The last coordinate is the log of the load's drift in a response time, in noise deviations. A little is
# always allowed, or an old offset would be held against the model for ever.
DRIFT_RANGE = math.log(0.1), math.log(300.0)


@lean_kernel
def bounded(value: float, i: int, size: int) -> float:
    low, high = DRIFT_RANGE if i == size - 1 else (LOWEST[i % WIDTH], HIGHEST[i % WIDTH])
    return high if value > high else value if value > low else low


@lean_kernel
def confine(x: Vector) -> None:
    for i in range(len(x)):
        x[i] = bounded(x[i], i, len(x))


def coordinates(processes: list[Process], drift: float, response_time: int) -> Vector:
    x: list[float] = []
    for gain, lag, period, damping, lead, delay in processes:
        x += gain / (1 + lag / response_time), math.log(lag), math.log(period), math.log(damping), lead, delay
    point = np.array([*x, math.log(drift * response_time**0.5)])
    confine(point)
    return point


@kernel
def processes_at(x: Vector, response_time: int) -> Matrix:
    processes = np.empty((len(x) // WIDTH, WIDTH))
    for j in range(len(processes)):
        for i in range(WIDTH):
            processes[j, i] = math.exp(x[WIDTH * j + i]) if 1 <= i <= 3 else x[WIDTH * j + i]
        processes[j, 0] *= 1 + processes[j, 1] / response_time
    return processes


@lean_kernel
def drift_at(x: Vector, response_time: int) -> float:
    return math.exp(x[-1]) / math.sqrt(response_time)


@kernel
def _response(x: Vector, response_time: int, frequency: float) -> complex:
    a, b = np.empty(4), np.empty(3)
    delay = discretise(processes_at(x, response_time)[0], a, b)
    q = complex(math.cos(frequency), -math.sin(frequency))
    late = complex(math.cos(frequency * delay), -math.sin(frequency * delay))
    return complex(late * (b[0] + q * (b[1] + q * b[2])) / (a[0] + q * (a[1] + q * (a[2] + q * a[3]))))


@kernel
def relative_errors(x: Vector, information: Matrix, response_time: int, channels: int) -> Vector:
    covariance, errors, largest = information.copy(), np.zeros(channels), 1e-9
    for i in range(len(x)):
        covariance[i, i] *= 1 + 1e-12
    invert_definite(covariance)
    slopes = np.empty(WIDTH, dtype=np.complex128)
    for j in range(channels):
        first, variance = WIDTH * j, 0.0
        at = _response(x[first:], response_time, 2 / response_time)
        for i in range(WIDTH):
            moved = x[first:].copy()
            moved[i] += 1e-4
            slopes[i] = (_response(moved, response_time, 2 / response_time) - at) * 1e4
        for i in range(WIDTH):
            for k in range(WIDTH):
                variance += covariance[first + i, first + k] * (slopes[i] * slopes[k].conjugate()).real
        errors[j], largest = math.sqrt(abs(variance)), max(largest, abs(at))
    for j in range(channels):
        errors[j] /= largest
    return errors


@kernel
def prior_precision(x: Vector, response_time: int, looseness: Vector) -> Matrix:
    """What is believed of a plant that was at `x`: it changes most readily in gain, pace, lag or delay.

    `looseness`, for each channel, is the relative deviation of each number on its own.
    """
    processes, strongest = processes_at(x, response_time), 0.0
    precision = np.zeros((len(x), len(x)))
    for j in range(len(processes)):
        strongest = max(strongest, abs(x[WIDTH * j]))
    for j in range(len(processes)):
        _, lag, period, _, lead, delay = processes[j]
        first, time = WIDTH * j, 1 + min(period, response_time)
        size = max(abs(x[first]), 0.1 * strongest, 1e-3)
        own = size, 1.5, 1.0, 0.7, 0.5 * time + 0.5 * abs(lead), time + delay
        # The gain alone, every time together, the lag alone, and the delay alone.
        sluggish = -x[first] * lag / (response_time + lag)
        ways = (
            (2 * size, 0.0, 0.0, 0.0, 0.0, 0.0),
            (sluggish, 1.0, 1.0, 0.0, lead, delay),
            (sluggish, 1.0, 0.0, 0.0, 0.0, 0.0),
            (0.0, 0.0, 0.0, 0.0, 0.0, delay),
        )
        for i in range(WIDTH):
            precision[first + i, first + i] = (looseness[j] * own[i]) ** 2
            for way in ways:
                for k in range(WIDTH):
                    precision[first + i, first + k] += way[i] * way[k] / 4
    # So far it is the covariance.
    precision[-1, -1] = 10.0
    invert_definite(precision)
    return precision
