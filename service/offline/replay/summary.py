"""A replay's results as text, JSON and a page."""

from collections.abc import Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any

from service.loop.inputs import Command
from service.offline.model_words import model_json, model_lines
from service.offline.page import Bullets, Paragraph, Section, render
from service.offline.replay.exact import Replay
from service.offline.replay.what_if import Observer
from service.offline.traces import Decision, decision_lines
from service.offline.words import count, figure, plain

_MOST_DECISIONS = 400


def moment(time: float) -> str:
    """As on the events topic."""
    return datetime.fromtimestamp(time, UTC).isoformat(timespec="milliseconds")


def _short(time: float) -> str:
    return moment(time)[:19].replace("T", " ")


def _overview(done: Replay) -> str:
    sizes = f"{count(done.samples, 'sample')} in {count(len(done.segments), 'segment')}"
    return f"{sizes}, from {_short(done.segments[0].time)} to {_short(done.end)} UTC"


def _values(commands: Sequence[Command]) -> str:
    return ", ".join(repr(float(value)) for _, value in commands) or "nothing"


def verdict(done: Replay) -> str:
    largest = f"The largest difference is {figure(done.largest_difference)}."
    if first := done.difference:
        return (
            f"The commands first differ at {moment(first.time)}, sample {first.sample:,}, "
            f"in {plain(first.segment)}: on {plain(first.input)} the loop sent {_values(first.recorded)} "
            f"and the replay gives {_values(first.replayed)}. {largest}"
        )
    if not done.commands:
        return "The loop sent no command, and neither does the replay."
    if done.identical:
        return f"Every command is reproduced bit for bit: {done.commands:,} of {done.commands:,}."
    return (
        f"{done.matched:,} of {count(done.commands, 'command')} are reproduced bit for bit. "
        f"The rest are replayed without the loop's exact state. {largest}"
    )


def _parts(done: Replay, other: Observer | None) -> dict[str, list[str]]:
    parts = {
        "Decisions": decision_lines(done.decisions, _short, _MOST_DECISIONS),
        "The model at the end": list(model_lines(done.model, done.settings)),
    }
    if other:
        parts["Decisions with the other settings"] = decision_lines(other.decisions, _short, _MOST_DECISIONS)
        parts["The model with the other settings"] = list(model_lines(other.loop.model, other.settings))
    return {heading: lines or ["none"] for heading, lines in parts.items()}


def as_text(done: Replay, other: Observer | None) -> str:
    lines = [f"Loop {plain(done.segments[0].loop)}: {_overview(done)}."]
    for heading, items in _parts(done, other).items():
        lines += ["", f"{heading}:", *(f"  {item}" for item in items)]
    return "\n".join([*lines, "", *(f"Warning: {plain(each)}" for each in done.warnings), verdict(done)])


def _listed(decisions: Sequence[Decision]) -> list[dict[str, Any]]:
    return [each._asdict() | {"time": moment(each.time)} for each in decisions]


def as_json(done: Replay, other: Observer | None) -> dict[str, Any]:
    first = done.difference
    return {
        "loop": done.segments[0].loop,
        "pieces": len(done.segments),
        "inputs": done.inputs,
        "samples": done.samples,
        "commands": done.commands,
        "matched": done.matched,
        "identical": done.identical,
        "difference": first and asdict(first) | {"time": moment(first.time)},
        "largest_difference": done.largest_difference,
        "model": model_json(done.model),
        "decisions": _listed(done.decisions),
        "otherwise": other and {"model": model_json(other.loop.model), "decisions": _listed(other.decisions)},
        "warnings": done.warnings,
    }


def as_page(done: Replay, other: Observer | None) -> str:
    from service.offline.trace_chart import trace_chart

    sections = [Section("Warnings", [Bullets(done.warnings, alarming=True)])] if done.warnings else []
    sections.append(Section("Verdict", [Paragraph(verdict(done))]))
    if len(done.trace) > 1:
        sections.append(Section("As recorded", [trace_chart(done.trace, "recorded", done.decisions)]))
    sections += [Section(heading, [Bullets(items)]) for heading, items in _parts(done, other).items()]
    return render(f"Replay of {plain(done.segments[0].loop)}", f"{_overview(done)}.", sections)
