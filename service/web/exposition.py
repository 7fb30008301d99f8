"""The metrics in Prometheus's text format.

It is written here because prometheus_client builds objects for each series first. For 1,000 loops they set
off full garbage collections, which no slicing can keep from stalling control.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import accumulate
from math import isfinite

from service import __version__
from service.monitor.latency import BOUNDS
from service.runtime.fleet import Fleet
from service.web.metrics import COEFFICIENTS, LOOP_METRICS, PREFIX, LoopMetric, Series


def _head(name: str, meaning: str, kind: str | None = None) -> str:
    kind = kind or ("counter" if name.endswith("_total") else "gauge")
    return f"# HELP {PREFIX}{name} {meaning}\n# TYPE {PREFIX}{name} {kind}\n"


def _label(name: str, text: str) -> str:
    escaped = text.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")
    return f'{name}="{escaped}"'


@lru_cache(maxsize=1024)
def _around_loop(name: str, labels: tuple[str, ...], texts: tuple[str, ...]) -> tuple[str, str]:
    """What stands before and after the `loop` label, which is all that differs within a fleet."""
    named = sorted((label, _label(label, text)) for label, text in zip(labels, texts, strict=True) if text)
    before = "".join(f"{pair}," for label, pair in named if label < "loop")
    after = "".join(f",{pair}" for label, pair in named if label > "loop")
    return f"{PREFIX}{name}{{{before}", f"{after}}} "


def _lines(name: str, labels: tuple[str, ...], series: Series, loop: str) -> str:
    lines = ""
    for each in series:
        if isfinite(each[0]):
            before, after = _around_loop(name, labels, each[1:])
            lines += f"{before}{loop}{after}{float(each[0])!r}\n"
    return lines


def _instance(fleet: Fleet) -> Iterator[str]:
    connection, inbox, writer = fleet.connection, fleet.inbox, fleet.checkpoint_writer
    yield _head("build_info", "1, labelled with the release.")
    yield f"{PREFIX}build_info{{{_label('version', __version__)}}} 1\n"
    for name, meaning, value in (
        ("loops", "Loops configured.", len(fleet.runners)),
        ("mqtt_connected", "1 while commands can reach the broker.", connection.up),
        ("mqtt_connects_total", "Connections made.", connection.connects),
        ("mqtt_unanswered_total", "Connections dropped for lagging behind.", connection.unanswered),
        ("mqtt_refused_subscriptions", "Topics that the broker refuses.", len(connection.refused)),
        ("messages_received_total", "Messages received.", inbox.received),
        ("messages_dropped_total", "Messages shed under overload.", inbox.shed),
        ("messages_waiting", "Messages received and not yet handled.", len(inbox)),
        ("checkpoints_total", "Checkpoints written.", writer.written),
        ("checkpoint_failures_total", "Checkpoints that could not be written.", writer.failures),
    ):
        yield f"{_head(name, meaning)}{PREFIX}{name} {int(value)}\n"
    name, counts = "sample_latency_seconds", list(accumulate(fleet.latency.counts))
    yield _head(name, "From a sample's message or tick to its command.", "histogram")
    for bound, count in zip((*BOUNDS, "+Inf"), counts, strict=True):
        yield f'{PREFIX}{name}_bucket{{le="{bound}"}} {count}\n'
    yield f"{PREFIX}{name}_sum {fleet.latency.total!r}\n{PREFIX}{name}_count {counts[-1]}\n"


def exposition(fleet: Fleet, coefficients: bool) -> Iterator[str]:
    """In pieces small enough for the caller to let samples through between."""
    yield from _instance(fleet)
    saved_at = fleet.checkpoint_writer.saved_at
    saved = LoopMetric(
        "checkpoint_timestamp_seconds",
        "When the checkpoint was last written.",
        (),
        lambda runner: [(saved_at[runner.name],)] if runner.name in saved_at else [],
    )
    runners = list(fleet.runners.values())
    names = [_label("loop", runner.name) for runner in runners]
    for name, meaning, labels, read in (*LOOP_METRICS, saved, *([COEFFICIENTS] if coefficients else [])):
        yield _head(name, meaning)
        for runner, loop in zip(runners, names, strict=True):
            yield _lines(name, labels, read(runner), loop)
