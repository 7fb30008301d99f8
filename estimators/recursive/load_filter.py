"""The Kalman filter for what a model leaves unexplained: sensor noise, and a load that wanders.

    v = B/A load + noise,   load(t) = load(t - 1) + drift * noise-sized step

Variances are in units of the noise's. A load step, or a gap, is a *break*: the filter forgets its state
and spends a few samples finding it again. One break explains a load step. A wrong model stays wrong after it.

B/A is of third order at most, in observer form, with the load as the last state. States are tuples, which
the compiler keeps in registers.
"""

from estimators.jit import lean_kernel
from estimators.lanes import Number, larger

ORDER = 3
State = tuple[Number, Number, Number, Number]
Covariance = tuple[State, State, State, State]
Path = tuple[tuple[Number, Number, Number], tuple[Number, Number, Number]]
"""A without its leading 1, and B."""

# The variance of a state about which nothing is known.
UNKNOWN = 1e8
# Innovations beyond this many deviations, singly or smoothed, come by chance once in 100,000 samples.
BREAK_THRESHOLD = 4.5
# A step shows only this many samples after it starts, at the least; they are dropped with it.
ONSET = 2
# Errors under this share of the range do not matter, and a noiseless record must not make them seem to.
FINEST_NOISE = 4e-4


@lean_kernel
def smooth(smoothed: float, standardised: float) -> float:
    """0.8^2 + 0.6^2 = 1 keeps the deviation of white innovations at 1."""
    return 0.8 * smoothed + 0.6 * standardised


@lean_kernel
def unknown(order: int, zero: Number) -> Covariance:
    """The covariance after a break. States beyond the path's order stay at `zero`."""
    large = zero + UNKNOWN
    return (
        (large, zero, zero, zero),
        (zero, large if order > 1 else zero, zero, zero),
        (zero, zero, large if order > 2 else zero, zero),
        (zero, zero, zero, large),
    )


@lean_kernel
def advance(x: State, path: Path) -> State:
    """F x."""
    (a, b), first, load = path, x[0], x[3]
    return (
        x[1] + b[0] * load - a[0] * first,
        x[2] + b[1] * load - a[1] * first,
        b[2] * load - a[2] * first,
        load,
    )


@lean_kernel
def corrected(x: State, gain: State, innovation: Number) -> State:
    return (
        x[0] + gain[0] * innovation,
        x[1] + gain[1] * innovation,
        x[2] + gain[2] * innovation,
        x[3] + gain[3] * innovation,
    )


@lean_kernel
def _mirrored(p: State, q: State, r: State, s: State) -> Covariance:
    """From the upper triangle of these rows. The compiler drops the work on the lower one."""
    return p, (p[1], q[1], q[2], q[3]), (p[2], q[2], r[2], r[3]), (p[3], q[3], r[3], s[3])


@lean_kernel
def propagate(covariance: Covariance, path: Path, drift: Number) -> Covariance:
    """F P F' + Q."""
    p, q = advance(covariance[0], path), advance(covariance[1], path)
    r, s = advance(covariance[2], path), advance(covariance[3], path)
    return _mirrored(
        advance((p[0], q[0], r[0], s[0]), path),
        advance((p[1], q[1], r[1], s[1]), path),
        advance((p[2], q[2], r[2], s[2]), path),
        (p[3], q[3], r[3], s[3] + drift * drift),
    )


@lean_kernel
def absorb(covariance: Covariance) -> tuple[Covariance, State, Number]:
    """The covariance after one reading, the gain, and the innovation's variance."""
    p, q, r, s = covariance
    variance = 1.0 + larger(p[0], 0.0)
    share = 1.0 / variance
    gain = p[0] * share, p[1] * share, p[2] * share, p[3] * share
    after = _mirrored(
        corrected(p, gain, -1.0 * p[0]),
        corrected(q, gain, -1.0 * p[1]),
        corrected(r, gain, -1.0 * p[2]),
        corrected(s, gain, -1.0 * p[3]),
    )
    return after, gain, variance
