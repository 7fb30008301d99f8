"""The steady tick behind a logger's time stamps, if there is one."""

import numpy as np

from estimators.jit import Indices, Vector

# A measured period within this share of a rounder number is that number.
_ROUNDING = 0.002
# Stamps further than this share of a period from a tick are not on it.
JITTER = 0.35
# A log with fewer rows than one in this many ticks is taken as irregular.
_SPARSEST = 20

ROUND_PERIODS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400)


def rounded(period: float, tolerance: float = _ROUNDING) -> float:
    for digits in range(1, 5):
        if abs((short := float(f"{period:.{digits}g}")) / period - 1) < tolerance:
            return short
    return period


def round_period_below(seconds: float) -> float:
    """A sample time that a person would choose, for records about `seconds` apart."""
    if 1 <= seconds <= ROUND_PERIODS[-1]:
        return float(max(period for period in ROUND_PERIODS if period <= 1.1 * seconds))
    return float(f"{seconds:.1g}")


def find_ticks(times: Vector) -> tuple[float, Indices] | None:
    """The period and each stamp's tick, counted from the first. `times` rise strictly."""
    steps = np.diff(times)
    typical = float(np.quantile(steps, 0.5, method="lower"))
    near = steps[(steps > 0.25 * typical) & (steps < 1.75 * typical)]

    # A clock that keeps its schedule: stamps scatter about fixed ticks.
    shortest = float(np.quantile(steps, 0.02, method="lower"))
    tolerance = max(_ROUNDING, 3 * float(near.std()) / typical / len(near))
    for period in (rounded(float(near.mean()), tolerance), rounded(typical), rounded(shortest)):
        phase = (times - times[0]) / period
        centre = np.exp(2j * np.pi * phase).mean()
        ticks = np.round(phase - np.angle(centre) / (2 * np.pi)).astype(np.intp)
        taken = np.diff(ticks)
        if abs(centre) > 0.3 and np.mean(taken == 0) < 0.002 and np.mean(taken == 1) > 1 / _SPARSEST:
            off = np.abs(phase - np.angle(centre) / (2 * np.pi) - ticks)
            if np.mean(off < JITTER) > 0.9 and (np.mean(taken == 1) > 0.8 or np.median(off) < 0.02):
                return period, ticks - ticks[0]

    # A logger that sleeps between rows: each step is about right, but the ticks wander.
    period = float(near.mean())
    taken = np.round(steps / period).astype(np.intp)
    if np.mean(np.abs(steps / period - 1) < JITTER) > 0.85:
        return rounded(float(steps[taken == 1].mean())), np.concatenate(([0], np.cumsum(taken)))
    return None
