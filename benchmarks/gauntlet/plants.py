"""The process batch and the trial that each plant is put through.

Everything here is in normalised units: measurement and command both span 0..1
and rest at 0.5. `wire.py` dresses them in engineering units.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.linalg import expm
from scipy.signal import lfilter, tf2ss

NOISE = 0.002  # sensor noise, standard deviation
STAGES = 9  # a plant change arrives in this many steps
CHANGES = {  # name: (gain factor, time-scale factor)
    "gain x3": (3.0, 1.0),
    "gain /3": (1 / 3, 1.0),
    "slower x2": (1.0, 2.0),
    "faster x2": (1.0, 0.5),
}
# Length of each phase in horizons; a horizon is the plant's 63% response time.
PHASES = {"commission": 32, "steady": 64, "quiet": 64, "adapt": 64, "changed": 64}
EVENT = 8  # horizons between one setpoint or load step and the next


@dataclass(frozen=True)
class Plant:
    """num(s) / den(s) * exp(-delay s), of unit gain unless it integrates."""

    name: str
    num: tuple
    den: tuple
    delay: float = 0.0


def lags(*constants: float) -> tuple:
    return tuple(reduce(np.polymul, ([t, 1.0] for t in constants if t > 1e-9), [1.0]))


def batch() -> list[Plant]:
    """134 processes in nine families, known as the AMIGO test batch."""
    one = (1.0,)
    ts = [0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.3, 1.5, 2, 4, 6, 8, 10, 20, 50, 100, 200, 500]
    ls = [0.01, 0.02, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0]
    tenths = [k / 10 for k in range(1, 12)]
    p = [Plant(f"P1 T={t}", one, lags(t), 1) for t in [*ts, 1000]]
    p += [Plant(f"P2 T={t}", one, lags(t, t), 1) for t in [0.01, *ts]]
    p += [Plant(f"P3 T={t}", one, lags(1, t, t)) for t in [0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 2, 5, 10]]
    p += [Plant(f"P4 n={n}", one, lags(*[1] * n)) for n in range(3, 9)]
    p += [Plant(f"P5 a={a}", one, lags(1, a, a**2, a**3)) for a in tenths[:9]]
    p += [Plant(f"P6 L={d}", (0.15,), (*lags(1 - d), 0.0), d) for d in sorted([*ls, 0.2])]
    p += [Plant(f"P7 T={t} L={d}", one, lags(t, 1 - d), d) for t in (1, 2, 5, 10) for d in ls]
    p += [Plant(f"P8 a={a}", (-a, 1.0), lags(1, 1, 1)) for a in tenths]
    p += [Plant(f"P9 T={t}", one, tuple(np.polymul([1, 1], [t * t, 1.4 * t, 1]))) for t in tenths[:10]]
    return p


def hold(plant: Plant, h: float) -> tuple:
    """Zero-order hold: x+ = phi x + g0 u[k-d] + g1 u[k-d-1], y = c x."""
    a, b, c, _ = tf2ss(plant.num, plant.den)
    n = len(a)
    joint = np.block([[a, b], [np.zeros((1, n + 1))]])
    d, part = divmod(plant.delay / h + 1e-9, 1.0)
    late, early = expm(joint * h * (1 - part)), expm(joint * h * part)
    return late[:n, :n] @ early[:n, :n], late[:n, n], late[:n, :n] @ early[:n, n], c[0], int(d)


def sampling(plant: Plant) -> tuple[float, int]:
    """A sample time an engineer would choose, and the horizon in samples."""
    den = np.trim_zeros(np.array(plant.den), "b")
    fine = (plant.delay + max(np.sum(1 / abs(np.roots(den))), 1e-3)) / 300
    phi, g0, _, c, _ = hold(Plant("", plant.num, plant.den), fine)
    x, t, onset = np.zeros(len(phi)), plant.delay, None
    while c @ x < 0.63:
        x, t = phi @ x + g0, t + fine
        if onset is None and c @ x > 0.05:
            onset = t
    h = float(np.clip(onset / 4, t / 50, t / 12))
    return h, round(t / h)


class Trial:
    """One plant, its sign, its change and its signals, all drawn from `rng`."""

    def __init__(self, plant: Plant, rng: np.random.Generator, rough: bool = False) -> None:
        self.plant = plant
        self.h, self.horizon = sampling(plant)
        self.change = list(CHANGES)[rng.integers(len(CHANGES))]
        self.gain = rng.choice([-1.0, 1.0]) * rng.uniform(0.9, 1.5)
        ends = np.cumsum(list(PHASES.values())) * self.horizon
        self.phase = {
            name: slice(end - n * self.horizon, end)
            for (name, n), end in zip(PHASES.items(), ends, strict=True)
        }
        self.length = int(ends[-1])
        self.noise = rng.normal(0, NOISE, self.length)
        self.setpoint, self.load = self._signals(rng)
        if rough:
            self._roughen(rng)
        ramp = (np.arange(self.length) - self.phase["adapt"].start) / (2 * EVENT * self.horizon)
        self.stage = np.clip(np.ceil(ramp * (STAGES - 1)), 0, STAGES - 1).astype(np.int64)
        gain, pace = CHANGES[self.change]
        parts = np.linspace(0, 1, STAGES)
        self.load /= max(gain, 1.0) ** parts[self.stage]  # or no controller could keep y in range
        phi, g0, g1, c, d = zip(*(hold(plant, self.h / pace**part) for part in parts), strict=True)
        scale = self.gain * gain ** parts[:, None]
        self.system = (np.array(phi), np.array(g0) * scale, np.array(g1) * scale, c[0].copy(), np.array(d))

    def _signals(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Setpoint and load step in turn, each by 4% to 14% of its range."""
        signals = np.full(self.length, 0.5), np.zeros(self.length)
        side = rng.choice([-1.0, 1.0], 2)
        for name in ("steady", "adapt", "changed"):
            span = self.phase[name]
            for i, start in enumerate(range(span.start, span.stop, EVENT * self.horizon)):
                which = i % 2
                side[which] *= -1
                at = start + rng.integers(self.horizon)
                signals[which][at:] = (0.5, 0.0)[which] + side[which] * rng.uniform(0.04, 0.07)
        return signals

    def _roughen(self, rng: np.random.Generator) -> None:
        """A wandering load, sensor spikes, and no setpoint step to learn the change from."""
        memory = np.exp(-1 / (16 * self.horizon))
        self.load += lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(0, 0.004, self.length))
        self.noise += (rng.random(self.length) < 1 / 400) * rng.choice([-0.05, 0.05], self.length)
        quiet = self.phase["quiet"].start
        self.setpoint[quiet:] = self.setpoint[quiet]
