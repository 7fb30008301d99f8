"""The metrics in Prometheus's text format.

It is written here because prometheus_client builds objects for each series first. For 1,000 loops they set
off full garbage collections, which no slicing can keep from stalling control.
"""

from collections.abc import Iterator
from itertools import accumulate
from math import isfinite

from service import __version__
from service.monitor.latency import BOUNDS
from service.runtime.fleet import Fleet
from service.runtime.runner import Runner
from service.web.metrics import COEFFICIENTS, LOOP_METRICS, MARGINS, PREFIX, LoopMetric

# A new design's margins take a millisecond. After a large fleet's start, the rest wait for later scrapes.
NEW_DESIGNS_A_SCRAPE = 200


def _head(name: str, meaning: str, kind: str | None = None) -> str:
    kind = kind or ("counter" if name.endswith("_total") else "gauge")
    return f"# HELP {PREFIX}{name} {meaning}\n# TYPE {PREFIX}{name} {kind}\n"


def _label(name: str, text: str) -> str:
    escaped = text.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")
    return f'{name}="{escaped}"'


class _Family:
    """The lines of one metric, which must stand together."""

    def __init__(self, metric: LoopMetric) -> None:
        self.metric = metric
        self.text = bytearray(_head(metric.name, metric.meaning).encode())
        self.formats: dict[tuple[str | None, ...], bytes] = {}

    def format_for(self, texts: tuple[str | None, ...]) -> bytes:
        """Of a line, given the `loop` label and the value, which are all that differ within a fleet."""
        pairs = zip(self.metric.labels, texts, strict=True)
        named = {label: _label(label, text).replace("%", "%%") for label, text in pairs if text}
        labels = ",".join(text for _, text in sorted((named | {"loop": "%b"}).items()))
        self.formats[texts] = f"{PREFIX}{self.metric.name}{{{labels}}} %r\n".encode()
        return self.formats[texts]


def _add_lines(families: list[_Family], runner: Runner) -> None:
    loop = _label("loop", runner.name).encode()
    for family in families:
        for each in family.metric.read(runner):
            if isfinite(value := float(each[0])):
                texts = each[1:]
                family.text += (family.formats.get(texts) or family.format_for(texts)) % (loop, value)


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
        ("overloaded", "1 while samples come faster than they can be handled.", fleet.overload.standing),
        ("checkpoints_total", "Checkpoints written.", writer.written),
        ("checkpoint_failures_total", "Checkpoints that could not be written.", writer.failures),
    ):
        yield f"{_head(name, meaning)}{PREFIX}{name} {int(value)}\n"
    name, counts = "sample_latency_seconds", list(accumulate(fleet.latency.counts))
    yield _head(name, "From a sample's message or tick to its command.", "histogram")
    for bound, count in zip((*BOUNDS, "+Inf"), counts, strict=True):
        yield f'{PREFIX}{name}_bucket{{le="{bound}"}} {count}\n'
    yield f"{PREFIX}{name}_sum {fleet.latency.total!r}\n{PREFIX}{name}_count {counts[-1]}\n"


def exposition(fleet: Fleet, coefficients: bool) -> Iterator[bytes | bytearray]:
    """In pieces small enough for the caller to let samples through between."""
    yield "".join(_instance(fleet)).encode()
    saved_at = fleet.checkpoint_writer.saved_at
    saved = LoopMetric(
        "checkpoint_timestamp_seconds",
        "When the checkpoint was last written.",
        (),
        lambda runner: [(saved_at[runner.name],)] if runner.name in saved_at else [],
    )
    families = [_Family(each) for each in (*LOOP_METRICS, saved, *([COEFFICIENTS] if coefficients else []))]
    without_margins, new_designs = [each for each in families if each.metric not in MARGINS], 0
    # A loop at a time, so that its state is fetched from memory once, and its series are of one moment.
    for runner in list(fleet.runners.values()):
        new_designs += (is_new := runner.health.has_new_design)
        _add_lines(without_margins if is_new and new_designs > NEW_DESIGNS_A_SCRAPE else families, runner)
        yield b""
    for family in families:
        yield family.text
