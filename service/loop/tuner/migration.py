"""Opens the tuner's state from a checkpoint of version 1, which was stored under class and field names.

The models, the data, the law with its load estimate, and the supervisor's state carry over. A commissioning
test, a fit or a design that was under way begins again on the same data.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from service.loop.tuner import schema
from service.loop.tuner.control_step import new_flags
from service.loop.tuner.drift_trim import DriftTrim
from service.loop.tuner.events import Event, Events
from service.loop.tuner.learner import Learner
from service.loop.tuner.monitors import Oscillation, SpikeScreen
from service.loop.tuner.named_estimator import NamedEstimator
from service.loop.tuner.setup import Setup
from service.loop.tuner.state import Conditions, TunerState
from service.loop.tuner.supervisor import Supervisor
from service.loop.tuner.validation import Candidate

# The classes whose fields are, in order, the first ones of a record of version 2.
TAGS = {
    "Model": "model",
    "ModelMatrix": "model_matrix",
    "Process": "process",
    "Belief": "estimate",
    "History": "history",
    "Liveliness": "excitation",
    "Design": "design",
    "Regulator": "regulator",
    "Predictive": "predictive",
    "Pilot": "controller",
    "Drive": "conditioning",
    "Disturbances": "disturbance_hold",
}


def _unpack(value: Any, made: dict[int, Any], setup: Setup) -> Any:
    if isinstance(value, list):
        return [_unpack(item, made, setup) for item in value]
    if not isinstance(value, dict):
        return value.copy() if isinstance(value, np.ndarray) else value
    if "same_as" in value:
        return made[value["same_as"]]
    if "items" in value:
        return tuple(_unpack(value["items"], made, setup))
    if value["class"] == "Controller":
        return schema.polynomial_controller(value["rate"], value["state"])
    old = {name: _unpack(item, made, setup) for name, item in value["state"]}
    if value["class"] == "Belief":
        old["refined"] = "batch" if old["refined"] else "file" if setup.estimator is None else "recursive"
    if value["class"] == "History":
        old["edge"] = np.pad(old["edge"], ((0, 1), (0, 0)))
    if value["class"] == "Pilot":
        old["screen"], old["oscillation"] = (
            SpikeScreen.trusting(setup.outputs),
            Oscillation.calm(setup.outputs),
        )
        old["trim"] = DriftTrim.none(setup.outputs)
        old["flags"] = new_flags(old.pop("in_charge"), old.pop("has_run"))
    tag = TAGS.get(value["class"])
    made[value["number"]] = schema.RECORDS[tag][0](*old.values()) if tag else SimpleNamespace(**old)
    return made[value["number"]]


def from_version_1(stored: dict[str, Any], setup: Setup, events: Events) -> TunerState:
    old = SimpleNamespace(**dict(zip(stored["names"], _unpack(stored["state"], {}, setup), strict=True)))
    history, was, named = old.history, old.supervisor, stored["recursive"]
    supervisor = Supervisor(setup, events, was.tolerated, was.belief, was.previous, was.pilot)
    supervisor.adopted_at, supervisor.on_trial, supervisor.detuning = (
        was.adopted_at,
        was.on_trial,
        was.caution,
    )
    supervisor.oscillations, supervisor.relax_at = was.alarms, was.relax_at
    supervisor.refusal, supervisor.substitute = was.refusal, was.substitute
    learner = Learner(setup, events, history, old.liveliness, unchanged_since=old.learner.unchanged_since)
    if setup.estimator:
        learner.named = NamedEstimator.built(setup, named["stride"], named["delay"], named["estimator"])
    if supervisor.in_service:
        learner.restart_estimator(supervisor.in_service, learner.unchanged_since)
    if redesign := was.redesign:
        event, candidate = Event(*redesign.event) if redesign.event else None, None
        if event and event.kind == "model_adopted":
            since = (
                history.now - 2 * redesign.belief.response_time
                if redesign.changed
                else learner.unchanged_since
            )
            candidate = Candidate(redesign.belief, since, history.now, 0.0, redesign.changed)
        supervisor.design_for(redesign.belief, history, event, candidate).hold = redesign.hold
    conditions = Conditions(old.frozen, old.in_control, old.inhibited, old.blind)
    state = TunerState(supervisor, learner, old.drive, old.disturbances, old.target, conditions)
    state.after_gap, state.spikes = old.after_gap, old.spikes
    return state
