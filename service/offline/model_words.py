"""A loop's model, for a summary."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from estimators import Model, ModelMatrix
from service.config.loop import LoopSettings
from service.offline.identify.features import (
    doubling_time,
    gain_or_slope,
    integrators,
    lags,
    oscillation,
    response_time,
    starts_backwards,
)
from service.offline.traces import column_names
from service.offline.words import duration, figure


def model_lines(model: ModelMatrix | None, settings: LoopSettings) -> Iterator[str]:
    if model is None:
        yield "none"
        return
    inputs = column_names(settings, "command") + column_names(settings, "disturbance")
    for output, row in zip(column_names(settings, "measurement"), model.channels, strict=False):
        for name, channel in zip(inputs, row, strict=False):
            path = "" if model.shape == (1, 1) else f"{name} to {output}: "
            yield path + (", ".join(_traits(channel)) if channel.b.any() else "no effect")


def _traits(model: Model) -> Iterator[str]:
    size, order, doubling = figure(gain_or_slope(model)), integrators(model), doubling_time(model)
    if order > 1:
        yield f"integrates {order} times, {size} a second to the power {order}"
    elif order:
        yield f"integrates, {size} a second"
    elif doubling is None:
        yield f"gain {size}"
    if doubling is not None:
        yield "swings for ever" if np.isinf(doubling) else f"unstable, doubling in {duration(doubling)}"
    if times := lags(model):
        yield f"lag{'s' * (len(times) > 1)} {' and '.join(map(duration, times))}"
    # A command is felt one sample later at the soonest, and that sample is part of the delay.
    yield f"delay {duration((model.delay + int(np.flatnonzero(model.b)[0])) * model.sample_time)}"
    if ringing := oscillation(model):
        yield f"rings with a period of {duration(ringing[0])} and damping {ringing[1]:.2g}"
    if doubling is None and starts_backwards(model):
        yield "first moves the wrong way"
    if doubling is None and (seconds := response_time(model)) is not None:
        yield f"63% of a step in {duration(seconds)}"


def model_json(model: ModelMatrix | None) -> dict[str, Any] | None:
    return None if model is None else model.to_dict()
