"""The tuner's decisions, as it reports them."""

from typing import Literal, NamedTuple

Kind = Literal[
    "commissioning_restarted",
    "commissioning_slow",
    "commissioning_slow_cleared",
    "design_refused",
    "fallback",
    "model_adopted",
    "model_refused",
    "model_scheduled",
    "no_response",
    "pid_in_charge",
    "probing",
    "recovered",
    "redesigned",
    "relearning",
    "rolled_back",
    "solver_failed",
    "tuner_in_charge",
]


class Event(NamedTuple):
    kind: Kind
    reason: str


Events = list[Event]
