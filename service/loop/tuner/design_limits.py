"""How hard a design may work, from the user's one knob and the model's uncertainty."""

import numpy as np

from controllers import Limits
from controllers.state_space.design import WeightSearch
from estimators.jit import Vector
from service.loop.tuner.model_estimate import ModelEstimate
from service.loop.tuner.setup import Setup

# Each at speed 0, 0.5 and 1. A sensitivity peak of 1.6 is the usual industrial choice.
PEAK = (1.25, 1.6, 2.0)
# The command's mean move a sample from noise alone, as a share of its range.
TRAVEL = (0.004, 0.014, 0.04)
# Samples of setpoint error that a whole range of travel is worth.
MOVE_SUPPRESSION = (20.0, 1.5, 0.2)
# Even a silent sensor allows no more than this noise gain: the model is least sure at high frequency.
MOST_NOISE_GAIN = 30.0
# The sensitivity limit already leaves room for this much model error.
ORDINARY_UNCERTAINTY = 0.11
# Each level of detuning divides the peak's excess over 1 by this, about doubling the gain margin.
RETREAT = 2.5
MOST_DETUNING = 3


def _at(speed: float, values: tuple[float, float, float]) -> float:
    return float(np.exp(np.interp(speed, (0, 0.5, 1), np.log(values))))


def limits(speed: float, noise: float, uncertainty: float, detuning: int) -> Limits:
    # 1 / peak is the distance from instability, of which the model's error may take a part.
    distance = min(1 / _at(speed, PEAK) + max(uncertainty - ORDINARY_UNCERTAINTY, 0) / 2, 0.87)
    noise_gain = min(_at(speed, TRAVEL) / (noise * np.sqrt(2 / np.pi)), MOST_NOISE_GAIN)
    return Limits(peak=1 + (1 / distance - 1) / RETREAT**detuning, noise_gain=noise_gain / 2**detuning)


def ripple(setup: Setup, estimate: ModelEstimate) -> Vector:
    """How far the relays swing each output at half duty: their first harmonic, through the model."""
    swings = np.zeros(setup.outputs)
    for j, period in enumerate(setup.relay_periods):
        if period:
            # Beyond two rows a cycle, the plant's lag and the rows' averaging take it down further.
            rows = period / estimate.decimation
            swings += np.abs(estimate.response(2 * np.pi / max(rows, 2))[:, j]) * min(rows, 2) / np.pi
    return swings


def weight_search(setup: Setup, estimate: ModelEstimate, noise: Vector, detuning: int) -> WeightSearch:
    speed = setup.tuning.speed
    # What the model leaves unexplained, and a relay's ripple, move the command to as little purpose as noise.
    unexplained = np.where(estimate.misfits(noise), estimate.noise, noise)
    jitter = float(np.maximum(unexplained, ripple(setup, estimate)).max())
    return WeightSearch(
        model=estimate.model,
        commands=setup.commands,
        response_time=estimate.response_time,
        limits=limits(speed, jitter, estimate.uncertainty, detuning),
        noise=noise / noise.max(),
        move_suppression=_at(speed, MOVE_SUPPRESSION)
        * 10**detuning
        * (1 + 20 * max(estimate.uncertainty - ORDINARY_UNCERTAINTY, 0)),
        rate=np.minimum(setup.rates * estimate.decimation, 1.0),
    )
