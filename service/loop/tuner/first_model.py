"""When a first model is sought, and where the search starts while nothing is known of the plant."""

import math
from dataclasses import replace

import numpy as np

from estimators.models.process import SHORTEST_RESPONSE_TIME, Process, time_scale
from service.loop.tuner.history import History
from service.loop.tuner.model_estimate import LONGEST_RESPONSE_TIME, ModelEstimate, process_model
from service.loop.tuner.refit import has_moved
from service.loop.tuner.setup import Setup

# Rows before a first model is sought: ten for each number that it has.
FEWEST_ROWS = 64
# Every other attempt takes at most this many, since older ones may be of a start-up or an idle actuator.
RECENT_ROWS = 384
# An attempt is made each time that the data have grown by this share.
ATTEMPT_GROWTH = 0.2
# With nothing known, the data are taken to span this many response times.
FIRST_SPAN = 16
# Rows that are merged cannot be parted again, so it takes an estimate that is at least this sure.
SURE_OF_PACE = 0.35


def next_attempt(history: History) -> int:
    return history.now + max(min(int(ATTEMPT_GROWTH * history.length), RECENT_ROWS), FEWEST_ROWS // 2)


def has_data(history: History) -> bool:
    enough = np.isfinite(history.heard).sum(axis=1).min() >= FEWEST_ROWS // 2
    return bool(enough and all(has_moved(u) for u in history.u[: history.commands]))


def window(history: History, attempt: int, under_test: bool) -> int:
    """The rows to fit. Only a test's swings make the newer half as telling as the whole."""
    length = history.length
    recent = max(length // 2, FEWEST_ROWS) if under_test else length
    return length if attempt % 2 else min(length, recent, RECENT_ROWS)


def unknown_plant(setup: Setup, history: History, rows: int) -> ModelEstimate:
    """The start of the search that finds the time scale."""
    response_time = max(rows // FIRST_SPAN, SHORTEST_RESPONSE_TIME)
    unknown = [[Process(0.0, response_time, response_time / 8)] * setup.inputs for _ in range(setup.outputs)]
    model, drift = process_model(unknown, setup.sample_time * history.decimation), response_time**-0.5
    shape = setup.commands, history.decimation, response_time, np.full(setup.outputs, drift)
    return ModelEstimate(model, unknown, *shape, history.noise, math.inf, "batch")


def merge_rows_to_suit(initial: ModelEstimate, setup: Setup, history: History) -> ModelEstimate:
    """Returns what that search found, in the merged rows."""
    processes = initial.processes
    while time_scale(processes, initial.commands) > LONGEST_RESPONSE_TIME:
        if history.length < 2 * FEWEST_ROWS or not initial.uncertainty < SURE_OF_PACE:
            break
        history.merge_rows()
        processes = [[p.changed(1, 0.5) for p in row] for row in processes]
    return initial.with_model(process_model(processes, setup.sample_time * history.decimation), processes)


def second_start(found: ModelEstimate, history: History) -> ModelEstimate | None:
    """The start of the search at the plant's own pace; None if an output answers to nothing."""
    if not all(any(process.gain for process in row) for row in found.processes):
        return None
    response_time = max(min(found.response_time, history.length // 3), SHORTEST_RESPONSE_TIME)
    drift = np.full(len(found.processes), response_time**-0.5)
    return replace(found, decimation=history.decimation, response_time=response_time, drift=drift)
