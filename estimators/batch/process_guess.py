"""Starting points for a process fit when nothing is known: every delay, for a few shapes."""

import numpy as np

from estimators.batch.process_likelihood import Record, whiten
from estimators.jit import Vector
from estimators.models.process import Process, subtract_response

# Lag, period, damping and lead, with times in response times: one lag, several, oscillation, inverse
# response. Each family gives a starting point, as a fit rarely crosses to another.
FAMILIES = (
    [(lag, 0.03, 1.0, 0.0) for lag in (0.02, 0.15, 0.5, 1.5, 5.0, 30.0)],
    [(lag, period, 1.0, 0.0) for lag in (0.3, 1.5, 10.0) for period in (0.08, 0.25)],
    [(0.03, period, damping, 0.0) for period in (0.1, 0.2, 0.4, 0.8) for damping in (0.15, 0.6)],
    [(time, time, 1.0, -depth * time) for time in (0.15, 0.3, 0.6) for depth in (1.0, 3.0)],
)


def _high_pass(signal: Vector, like: Vector, response_time: int) -> Vector:
    """Remove offset and drift, skipping the samples that `like` is missing."""
    v = np.where(np.isfinite(like), signal, like)
    breaks = np.zeros(len(v), dtype=np.bool_)
    whiten(v, np.array([1.0, -1.0]), np.ones(1), 1 / response_time, response_time, breaks, 0.0, 1.0)
    return v


def _response(process: Process, u: Vector) -> Vector:
    model, v = process.model(), np.zeros(len(u))
    subtract_response(model.a, model.b, model.delay, u, v)
    return -v


def _best_channel(
    left: Vector, u: Vector, response_time: int, family: int, sign: float
) -> tuple[Process, float]:
    """The process, and the sum of squares that it explains."""
    target, size = _high_pass(left, left, response_time), 2 * len(u)
    spectrum, delays = np.fft.rfft(target, size), max(len(u) // 4, 1)
    best, most = Process(), 0.0
    for lag, period, damping, lead in FAMILIES[family]:
        shape = Process(
            1.0,
            max(lag * response_time, 0.3),
            max(period * response_time, 0.3),
            damping,
            lead * response_time,
        )
        response = _high_pass(_response(shape, u), np.zeros(len(u)), response_time)
        match = np.fft.irfft(spectrum * np.fft.rfft(response, size).conj(), size)[:delays]
        energy = np.cumsum(response**2)[::-1][:delays] + 1e-12
        explained = np.where(match * sign >= 0, match**2 / energy, 0)
        delay = int(explained.argmax())
        if explained[delay] > most:
            best = shape._replace(gain=float(match[delay] / energy[delay]), delay=delay + 0.1)
            most = float(explained[delay])
    return best, most


def guess(
    record: Record, known: list[Process], unknown: list[int], family: int, sign: float
) -> list[Process]:
    """Fill in the `unknown` channels, each against what the others leave. `sign` is 0 if either may hold."""
    channels = list(known)
    responses = [_response(process, u) for process, u in zip(channels, record.u, strict=True)]

    def best(j: int) -> tuple[Process, float]:
        left = record.y - sum(responses) + responses[j]
        return _best_channel(left, record.u[j], record.response_time, family, sign if j == 0 else 0.0)

    if len(unknown) > 1:
        # Strongest first: a weak channel would take a strong one's effect for its own, at some long delay.
        unknown = 2 * sorted(unknown, key=lambda j: -best(j)[1])
    for j in unknown:
        channels[j] = best(j)[0]
        responses[j] = _response(channels[j], record.u[j])
    return channels
