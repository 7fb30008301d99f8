"""What happens when the user names an estimator."""

from dataclasses import replace

import numpy as np

from estimators.batch.process_likelihood import Record
from estimators.models.process import Process
from service.loop.tuner import gate
from service.loop.tuner.belief import Belief
from service.loop.tuner.context import Context

# Its own model is used up to this many times the refined one's error variance.
TOLERABLE_EXCESS = 2.0


def prefer_named_estimator(refined: Belief, records: list[Record], context: Context) -> tuple[Belief, str]:
    """The candidate, and a sentence on where it came from."""
    settings = context.setup.estimator
    if settings is None:
        return refined, ""
    own, noise = context.recursive.model(), np.maximum(context.history.noise, refined.noise)
    likeness = [[Process.resembling(channel) for channel in row] for row in own.channels]
    ours, theirs = (refined.surprises(model, records, noise) for model in (refined.model, own))
    allowed = (TOLERABLE_EXCESS - 1) / 2 * np.isfinite(records[0].y).sum()
    same_sign = gate.orientation(replace(refined, processes=likeness)) == gate.orientation(refined)
    if same_sign and all(b.cost - a.cost <= allowed for a, b in zip(ours, theirs, strict=True)):
        return replace(refined, model=own, refined=False), f" It is the {settings.kind} estimator's own."
    return refined, f" It is refined, because the {settings.kind} estimator's own fits the data poorly."
