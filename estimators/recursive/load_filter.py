"""The Kalman filter for what a model leaves unexplained: sensor noise, and a load that wanders.

    v = B/A load + noise,   load(t) = load(t - 1) + drift * noise-sized step

Variances are in units of the noise's. A load step, or a gap, is a *break*: the filter forgets its state
and spends a few samples finding it again. One break explains a load step. A wrong model stays wrong after it.
"""

from estimators.jit import Matrix, Vector, lean_kernel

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
def forget(p: Matrix) -> None:
    for i in range(len(p)):
        for j in range(len(p)):
            p[i, j] = UNKNOWN if i == j else 0.0


@lean_kernel
def propagate(p: Matrix, a: Vector, b: Vector, drift: float) -> None:
    """P <- F P F' + Q in place, for the observer form of B/A with the load as its last state."""
    n = len(a)
    for j in range(n + 1):
        first, load = p[0, j], p[n, j]
        for i in range(n - 1):
            p[i, j] = p[i + 1, j] - a[i] * first + b[i] * load
        p[n - 1, j] = b[n - 1] * load - a[n - 1] * first
    for j in range(n + 1):
        first, load = p[j, 0], p[j, n]
        for i in range(n - 1):
            p[j, i] = p[j, i + 1] - a[i] * first + b[i] * load
        p[j, n - 1] = b[n - 1] * load - a[n - 1] * first
    p[n, n] += drift * drift


@lean_kernel
def absorb(p: Matrix, gain: Vector) -> float:
    """Put one reading into P and `gain`; return the innovation's variance."""
    variance = 1.0 + max(p[0, 0], 0.0)
    for i in range(len(gain)):
        gain[i] = p[i, 0] / variance
    for i in range(len(gain)):
        for j in range(i + 1):
            p[i, j] = p[j, i] = p[j, i] - gain[i] * gain[j] * variance
    return variance


@lean_kernel
def advance(x: Vector, a: Vector, b: Vector) -> None:
    """x <- F x in place."""
    n, first = len(a), x[0]
    for i in range(n - 1):
        x[i] = x[i + 1] - a[i] * first + b[i] * x[n]
    x[n - 1] = b[n - 1] * x[n] - a[n - 1] * first
