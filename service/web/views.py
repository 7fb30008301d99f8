"""What the page shows, as JSON. These documents serve the page of the same release, and nothing else."""

import json
import re
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from math import ceil, isfinite, log10
from typing import Any, NamedTuple

import numpy as np

from service.loop.loop import Loop
from service.loop.scaling import gain_units, in_units
from service.loop.state import activity
from service.monitor.health import PROBLEM_PHASES
from service.monitor.trend import OUTPUT_COLUMNS, ROWS, Rows
from service.runtime.runner import Runner
from service.web.pacing import paced

PAGE_ROWS = 50
# A sparkline shows every third of the last 240 rows, as whole numbers, which are quick to encode.
SPARK_ROWS, SPARK_STEP, SPARK_LEVELS = 240, 3, 10_000
# Decimal digits of a span that single precision holds.
DIGITS = 6


class FleetEntry(NamedTuple):
    """What the fleet table is filtered and sorted by."""

    name: str
    mode: str
    phase: str
    group: str
    error: float
    """The largest share of its span by which a measurement is off its setpoint; -1 if none is known."""


ORDERS: dict[str, Callable[[FleetEntry], Any]] = {
    "name": lambda entry: 0,
    "status": lambda entry: (entry.phase not in PROBLEM_PHASES, entry.group != "attention"),
    "mode": lambda entry: entry.mode,
    "error": lambda entry: -entry.error,
}


def _tone(phase: str) -> str:
    if phase in PROBLEM_PHASES:
        return "attention"
    if phase in ("controlling", "trial", "probing"):
        return "controlling"
    return "commissioning" if phase == "commissioning" else "watching"


def _entry(runner: Runner) -> FleetEntry:
    loop, phase = runner.loop, activity(runner.loop)[0]
    pairs = zip(loop.operator.setpoint, loop.measurements, strict=True)
    errors = [abs(setpoint - sensor.value) / sensor.span for setpoint, sensor in pairs]
    error = max(filter(isfinite, errors), default=-1.0)
    group = "attention" if runner.alarm or runner.health.oscillating else _tone(phase)
    return FleetEntry(runner.name, loop.operator.mode, phase, group, error)


def _natural(name: str) -> str:
    """Sorts zone 2 before zone 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name.casefold())


async def fleet_view(
    runners: Mapping[str, Runner], query: Mapping[str, str], pressed: Callable[[], bool]
) -> dict[str, Any]:
    """One page of the table. `query` may have `find`, `group`, `sort`, `reverse` and `page`."""
    runners = dict(runners)
    words, group = query.get("find", "").casefold().split(), query.get("group")
    order = ORDERS.get(query.get("sort", ""), ORDERS["status"])
    groups: Counter[str] = Counter()
    found = []
    async for runner in paced(runners.values(), pressed):
        entry = _entry(runner)
        groups[entry.group] += 1
        text = f"{entry.name} {entry.mode} {entry.phase.replace('_', ' ')}".casefold()
        if all(word in text for word in words) and (not group or group == entry.group):
            found.append((order(entry), _natural(entry.name), entry.name, entry.error))
    found.sort(reverse=bool(query.get("reverse")))
    pages = max(ceil(len(found) / PAGE_ROWS), 1)
    page = min(max(whole(query.get("page")), 1), pages)
    shown = found[(page - 1) * PAGE_ROWS : page * PAGE_ROWS]
    rows = [_table_row(runners[name], error) async for *_, name, error in paced(shown, pressed)]
    return {"groups": groups, "found": len(found), "page": page, "pages": pages, "rows": rows}


def whole(text: str | None) -> int:
    return int(text) if text and re.fullmatch(r"[0-9]{1,15}", text) else 0


def _summary(runner: Runner) -> dict[str, Any]:
    loop = runner.loop
    phase, reason = activity(loop)
    outputs = zip(loop.settings.measurement, loop.measurements, loop.operator.setpoint, strict=True)
    return {
        "name": runner.name,
        "mode": loop.operator.mode,
        "phase": phase,
        "reason": reason,
        "tone": _tone(phase),
        "alarms": [{"kind": kind, "reason": reason} for kind, reason in runner.alarms.items()],
        "oscillating": runner.health.oscillating,
        "outputs": [
            {
                "name": table.name,
                "unit": table.unit,
                "range": table.range,
                "limits": table.setpoint_range,
                "value": _number(sensor.value),
                "setpoint": _number(setpoint),
            }
            for table, sensor, setpoint in outputs
        ],
        "commands": [
            {
                "name": each.settings.name,
                "unit": each.settings.unit,
                "range": each.settings.range,
                "value": _number(each.command if isfinite(each.command) else each.applied),
            }
            for each in loop.actuators
        ],
    }


def _table_row(runner: Runner, error: float) -> dict[str, Any]:
    rows = runner.trend.latest(SPARK_ROWS + runner.trend.written % SPARK_STEP)[::SPARK_STEP]
    spark = {
        name: [
            round(SPARK_LEVELS * share) if isfinite(share) else None for share in rows[name][:, 0].tolist()
        ]
        for name in ("setpoint", "measurement")
    }
    return _summary(runner) | {"error": error if error >= 0 else None, "spark": spark}


def loop_view(runner: Runner, after: int) -> Iterator[tuple[str, Any]]:
    """The document's entries, one by one. The trend is of the rows that follow the first `after`."""
    loop, trend, health = runner.loop, runner.trend, runner.health
    rows, state = trend.latest(trend.written - after), runner.state()
    yield "trend", {"identity": trend.identity, "written": trend.written, "capacity": ROWS}
    yield from _summary(runner).items()
    yield from _trend_columns(loop, rows)
    yield "time", time.time()
    yield from loop.strategy.describe().items()
    yield "tolerance", loop.settings.tuning.tolerance
    yield "programs", list(loop.settings.programs)
    yield "program", state["program"]
    yield "model_source", state["model_source"]
    yield "estimates", _estimates(runner)
    yield "sample_time", loop.sample_time
    yield "samples", loop.event_log.samples
    yield "bad_readings", sum(loop.event_log.refused.values())
    yield "frozen", bool(loop.tuner.frozen)
    yield "disturbances", [{"name": each.name, "unit": each.unit} for each in loop.settings.disturbance]
    yield "events", list(runner.recent)
    yield "margins", margins.to_dict() if (margins := health.margins) else None
    yield "recent", {key: list(map(_number, values)) for key, values in health.recent._asdict().items()}
    yield "indices", [{key: _number(x) for key, x in each._asdict().items()} for each in health.indices]
    for place, (when, scaled) in enumerate(trend.models()):
        paths = [[each.to_dict() for each in row] for row in in_units(scaled, loop.settings).channels]
        yield f"model.{place}", {"time": when, "paths": paths}


def _estimates(runner: Runner) -> dict[str, Any]:
    """The times, and for each output and input the gains and their standard errors."""
    if not runner.trend.estimates:
        return {"time": []}
    times, scaled, relative = map(np.array, zip(*runner.trend.estimates, strict=True))
    gains = np.moveaxis(scaled * gain_units(runner.loop.settings), 0, -1)
    columns = {"gain": gains, "error": np.abs(gains) * np.moveaxis(relative, 0, -1)}
    return {"time": times.tolist()} | {
        name: [[list(map(_number, path)) for path in row] for row in values.tolist()]
        for name, values in columns.items()
    }


def _trend_columns(loop: Loop, rows: Rows) -> Iterator[tuple[str, Any]]:
    yield "column.time", np.round(rows["time"] + (time.time() - time.monotonic()), 4).tolist()
    yield "column.gaps", rows["gaps"].tolist()
    for i, sensor in enumerate(loop.measurements):
        for name in OUTPUT_COLUMNS:
            low = 0 if name == "deviation" else sensor.low
            yield f"column.{name}.{i}", _column(rows[name][:, i], low, sensor.span)
    for i, actuator in enumerate(loop.actuators):
        yield f"column.command.{i}", _column(rows["command"][:, i], actuator.low, actuator.span)


def _column(shares: Rows, low: float, span: float) -> list[float | None]:
    values = np.round(low + span * shares.astype(np.float64), DIGITS - int(log10(span)))
    return list(map(_number, values.tolist()))


def _number(value: float) -> float | None:
    return value if isfinite(value) else None


async def encoded(entries: Iterator[tuple[str, Any]]) -> str:
    """A JSON object, encoded an entry at a time."""
    parts = [f'"{key}":{json.dumps(value, separators=(",", ":"))}' async for key, value in paced(entries)]
    return f"{{{','.join(parts)}}}"
