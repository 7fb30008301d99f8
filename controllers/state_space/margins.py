"""The robustness of a state-space design."""

import math

import numpy as np

from controllers.law import Law
from controllers.robustness import Margins, margins
from controllers.state_space.closed_loop import ClosedLoop
from controllers.state_space.design import Design


def feedback_law(design: Design) -> Law:
    """The feedback of a design for one output and one command, as R u = -S y."""
    plant, gain, observer = design.plant, design.feedback.state, design.observer
    own = (np.eye(len(plant.f)) - observer @ plant.h) @ (plant.f - plant.g[:, :1] @ gain)
    r = np.real(np.poly(own))
    s = (np.real(np.poly(own - observer @ gain)) - r)[1:]
    return Law(r, s, np.array([s.sum()]))


def design_margins(design: Design) -> Margins:
    """With several channels, the margins are those that the sensitivity peak guarantees on all at once."""
    plant = design.plant
    if plant.commands == 1:
        return margins(design.model.channels[0][0], feedback_law(design))
    controlled = plant.f - plant.g[:, : plant.commands] @ design.feedback.state
    poles = [np.linalg.eigvals(controlled[: plant.dynamic, : plant.dynamic])]
    poles.append(np.linalg.eigvals(plant.f - design.observer @ plant.h @ plant.f))
    loop = ClosedLoop(plant, 32 * design.response_time, np.ones(plant.outputs))
    peak = max(loop.measure(design.observer, design.feedback.state).peak, 1 + 1e-9)
    phase = 2 * math.degrees(math.asin(0.5 / peak))
    return Margins(np.concatenate(poles), peak / (peak - 1), (peak + 1) / peak, phase, math.nan, peak)
