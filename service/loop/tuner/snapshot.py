"""Turns the tuner's state into plain data and back. Each class declares its state as its fields."""

from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any

import numpy as np

from controllers import Law, Limits
from controllers.state_space.design import Design, WeightSearch
from controllers.state_space.predictive import Predictive
from controllers.state_space.regulator import Regulator
from estimators import Model, ModelMatrix
from estimators.batch.process_fit import ProcessFit
from estimators.batch.process_likelihood import Record
from estimators.models.process import Process
from service.loop.tuner import commissioning
from service.loop.tuner.belief import Belief
from service.loop.tuner.edges import Disturbances, Drive
from service.loop.tuner.gate import Candidate
from service.loop.tuner.history import History
from service.loop.tuner.learner import Learner
from service.loop.tuner.liveliness import Liveliness
from service.loop.tuner.pilot import Pilot, ScaledController
from service.loop.tuner.probe import Probe
from service.loop.tuner.refit import Refit
from service.loop.tuner.retune import Retune
from service.loop.tuner.supervisor import Redesign, Supervisor
from service.loop.tuner.territory import Territory
from service.loop.tuner.watchdog import Oscillation, SpikeScreen

# The only classes that a snapshot can bring to life.
CLASSES: dict[str, Any] = {
    cls.__name__: cls
    for group in (
        (Model, ModelMatrix, Process, ProcessFit, Record),
        (Design, Limits, Predictive, Regulator, WeightSearch),
        commissioning.CLASSES,
        (Belief, Candidate, History, Learner, Liveliness, Probe, Refit),
        (Oscillation, Pilot, Redesign, Retune, SpikeScreen, Supervisor, Territory),
        (Disturbances, Drive),
    )
    for cls in group
}

_PLAIN = frozenset({bool, int, float, str, type(None)})


@cache
def _field_names(cls: Any) -> tuple[str, ...] | None:
    if is_dataclass(cls):
        return tuple(field.name for field in fields(cls))
    return getattr(cls, "_fields", None)


def pack(value: Any, seen: dict[int, int]) -> Any:
    """An object met twice is stored once, so that it is one object again after `unpack`."""
    cls: Any = type(value)
    if cls in _PLAIN:
        return value
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, ScaledController):
        return {"class": "Controller", "rate": value.rate, "state": value.snapshot()}
    if (names := _field_names(cls)) is not None:
        if id(value) in seen:
            return {"same_as": seen[id(value)]}
        state = [[name, pack(getattr(value, name), seen)] for name in names]
        seen[id(value)] = len(seen)
        return {"class": cls.__name__, "number": seen[id(value)], "state": state}
    if isinstance(value, tuple):
        return {"items": [pack(item, seen) for item in value]}
    return [pack(item, seen) for item in value] if isinstance(value, list) else value


def unpack(value: Any, seen: dict[int, Any]) -> Any:
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, list):
        return [unpack(item, seen) for item in value]
    if not isinstance(value, dict):
        return value
    if "same_as" in value:
        return seen[value["same_as"]]
    if "items" in value:
        return tuple(unpack(value["items"], seen))
    if value["class"] not in CLASSES and value["class"] != "Controller":
        return None
    if value["class"] == "Controller":
        controller = ScaledController(Law.from_dict(value["state"]["law"]), value["rate"])
        controller.restore(value["state"])
        return controller
    seen[value["number"]] = CLASSES[value["class"]](
        **{name: unpack(item, seen) for name, item in value["state"]}
    )
    return seen[value["number"]]
