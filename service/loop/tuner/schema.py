"""The tuner's stored state: plain data under tags and keys of its own, so that no rename changes a file.

A record is `{"$": tag, key: value, ...}`. One that is met again is `{"$": "again", "number": n}`, counted in
the order in which records are completed. A key that a record lacks takes its default.
"""

from dataclasses import fields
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
from estimators.recursive.plant_filter import PlantFilter, Structure
from service.loop.tuner.active_controller import ActiveController, ScaledController
from service.loop.tuner.commissioning.channel import Channel
from service.loop.tuner.commissioning.closed_loop_test import ClosedLoopTest
from service.loop.tuner.commissioning.filter_bank import FilterBank
from service.loop.tuner.commissioning.gain_bound import GainBound
from service.loop.tuner.commissioning.response import Response
from service.loop.tuner.commissioning.square_wave import SquareWave
from service.loop.tuner.commissioning.trend import Trend
from service.loop.tuner.conditioning import DisturbanceHold, OutputConditioning
from service.loop.tuner.drift_trim import DriftTrim
from service.loop.tuner.events import Event, Events
from service.loop.tuner.excitation import ExcitationMonitor
from service.loop.tuner.history import History
from service.loop.tuner.learner import Learner
from service.loop.tuner.model_estimate import ModelEstimate
from service.loop.tuner.monitors import Oscillation, SpikeScreen
from service.loop.tuner.named_estimator import NamedEstimator
from service.loop.tuner.probe import Probe
from service.loop.tuner.recursive_estimator import RecursiveEstimator
from service.loop.tuner.refit import Refit
from service.loop.tuner.restarts import Restarts
from service.loop.tuner.retune import Retune
from service.loop.tuner.schedule import GainSchedule, Region
from service.loop.tuner.setup import Setup
from service.loop.tuner.state import Conditions, TunerState
from service.loop.tuner.supervisor import Redesign, Supervisor
from service.loop.tuner.validation import Candidate

VERSION = 2

# The only classes that a file can bring to life. Each has a key for every field, in the fields' order.
RECORDS: dict[str, tuple[Any, str]] = {
    "tuner": (
        TunerState,
        "supervisor learner conditioning disturbances target conditions commissioning retuning probe "
        "after_gap spikes",
    ),
    "conditions": (Conditions, "frozen in_control inhibited blind saturated solver_failing"),
    "conditioning": (OutputConditioning, "state"),
    "disturbance_hold": (DisturbanceHold, "shift last missing"),
    "probe": (Probe, "size dwell age allowed_from"),
    "retune": (Retune, "learner largest orientation steps left size waiting age"),
    "event": (Event, "kind reason"),
    "channel": (
        Channel,
        "responses wave bound first centre mean direction established contradicted far detuned response_time "
        "samples silence swings streak swung",
    ),
    "closed_loop_test": (ClosedLoopTest, "waiting trends channels overdue best inhibited_for"),
    "filter_bank": (FilterBank, "level rest filters commands decimation now sums"),
    "gain_bound": (
        GainBound,
        "gain age moved_at answered_at drifting displacement speed largest_step blamed standing",
    ),
    "response": (Response, "output banks"),
    "square_wave": (SquareWave, "number heading level dwell legs age"),
    "trend": (Trend, "readings y setpoint nearest noise move setpoint_move ramp"),
    "model": (Model, "a b c d delay variance sample_time"),
    "model_matrix": (ModelMatrix, "channels"),
    "process": (Process, "gain lag period damping lead delay"),
    "estimate": (
        ModelEstimate,
        "model processes commands decimation response_time drift noise uncertainty source",
    ),
    "history": (
        History,
        "outputs commands rows edge noise explained decimation explained_at collected length now "
        "unbroken blind",
    ),
    "learner": (
        Learner,
        "setup events history excitation estimator named candidate search purpose searched_at searched_since "
        "review_due next_attempt attempts unchanged_since renewed_rows moving_since suspect_since fruitless "
        "refusals",
    ),
    "excitation": (
        ExcitationMonitor,
        "usual setpoint driven_until next_look disturbed excited excited_at erratic",
    ),
    "estimator": (RecursiveEstimator, "nominal filters history"),
    "filter": (
        PlantFilter,
        "structure channels edges weights lines shares load states queue status information",
    ),
    "structure": (Structure, "nominal loaded drift noise response_time load_steps"),
    "candidate": (Candidate, "estimate since fitted_at evidence changed note probed inherited won"),
    "restarts": (Restarts, "history since records start tried result cost"),
    "refit": (Refit, "purpose records start sign tried fit best finished"),
    "record": (Record, "y u response_time"),
    "fit": (
        ProcessFit,
        "record x centre precision free loaded least_noise noise breaks information informed_at cost damping "
        "steps rounds done wary",
    ),
    "supervisor": (
        Supervisor,
        "setup events tolerated estimate previous controller redesign adopted_at on_trial detuning "
        "oscillations relax_at refusal substitute schedule poor_share relearnings setpoint",
    ),
    "schedule": (GainSchedule, "regions"),
    "region": (Region, "estimate low high"),
    "redesign": (Redesign, "estimate search noise event candidate hold"),
    "limits": (Limits, "peak noise_gain"),
    "weight_search": (
        WeightSearch,
        "model commands response_time limits noise move_suppression rate tried log_drift load setpoint "
        "load_settled setpoint_settled gentlest",
    ),
    "design": (Design, "model commands response_time weight drift setpoint_weight"),
    "regulator": (Regulator, "design states signals"),
    "predictive": (Predictive, "design low high rate output_limits horizon failures"),
    "controller": (
        ActiveController,
        "regulator polynomial predictive noise spikes oscillation command offset trim flags solver_failed",
    ),
    "spike_screen": (SpikeScreen, "state accepted"),
    "drift_trim": (DriftTrim, "state aim"),
    "oscillation": (Oscillation, "state"),
}


def _fields(cls: Any) -> list[str]:
    return list(getattr(cls, "_fields", None) or (field.name for field in fields(cls)))


_LAYOUTS = {
    cls: (tag, dict(zip(keys.split(), _fields(cls), strict=True))) for tag, (cls, keys) in RECORDS.items()
}
_PLAIN = frozenset({bool, int, float, str, type(None)})


def store(state: TunerState, setup: Setup, events: Events) -> dict[str, Any]:
    numbers: dict[int, int] = {}

    def pack(value: Any) -> Any:
        cls = TunerState if value is state else type(value)
        if cls in _PLAIN:
            return value
        if value is setup or value is events:
            return {"$": "setup" if value is setup else "events"}
        if id(value) in numbers:
            return {"$": "again", "number": numbers[id(value)]}
        if cls not in _LAYOUTS:
            return _pack_other(value, pack)
        tag, names = _LAYOUTS[cls]
        record = {"$": tag} | {key: pack(getattr(value, name)) for key, name in names.items()}
        numbers[id(value)] = len(numbers)
        return record

    return {"version": VERSION, "state": pack(state)}


def _pack_other(value: Any, pack: Any) -> Any:
    if isinstance(value, ScaledController):
        return {"$": "polynomial", "rate": value.rate, "state": value.snapshot()}
    if isinstance(value, NamedEstimator):
        state = value.estimator.snapshot()
        return {"$": "named", "decimation": value.decimation, "delay": value.delay, "state": state}
    if isinstance(value, tuple):
        return {"$": "tuple", "items": [pack(item) for item in value]}
    if isinstance(value, list):
        return [pack(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value.copy()


def load(stored: dict[str, Any], setup: Setup, events: Events) -> TunerState:
    if stored["version"] != VERSION:
        raise ValueError("it was written by a later release")
    made: list[Any] = []

    def unpack(value: Any) -> Any:
        if isinstance(value, list):
            return [unpack(item) for item in value]
        if not isinstance(value, dict):
            return value.copy() if isinstance(value, np.ndarray) else value
        match value["$"]:
            case "setup" | "events" as tag:
                return setup if tag == "setup" else events
            case "again":
                return made[value["number"]]
            case "tuple":
                return tuple(unpack(value["items"]))
            case "polynomial":
                return polynomial_controller(value["rate"], value["state"])
            case "named":
                return NamedEstimator.built(setup, value["decimation"], value["delay"], value["state"])
        cls = RECORDS[value["$"]][0]
        made.append(
            cls(**{name: unpack(value[key]) for key, name in _LAYOUTS[cls][1].items() if key in value})
        )
        return made[-1]

    state: TunerState = unpack(stored["state"])
    return state


def polynomial_controller(rate: float, state: dict[str, Any]) -> ScaledController:
    controller = ScaledController(Law.from_dict(state["law"]), rate)
    controller.restore(state)
    return controller
