"""What `selftune replay` does once its arguments are parsed."""

import json
from collections.abc import Sequence
from pathlib import Path

from service.config.load import load_settings
from service.errors import InputError, naming
from service.offline.outputs import check_destinations, progress, show, writing
from service.offline.replay.exact import Replay
from service.offline.replay.summary import as_json, as_page, as_text, moment
from service.offline.replay.what_if import Observer
from service.offline.traces import write_csv
from service.offline.words import quoted
from service.storage.recording import Segment
from service.storage.recording_folder import open_recording


def run(
    recording: Path,
    loop: str | None,
    config: Path | None,
    report: Path | None,
    log: Path | None,
    print_json: bool,
) -> bool:
    """False if a command differs that should not."""
    warnings: list[str] = []
    segments = open_recording(recording, warnings.append, loop)
    check_destinations([report, log], [config, *(segment.path for segment in segments)])
    other = _observer(config, segments) if config else None
    done = Replay(segments, warnings, tracing=bool(report or log))
    with progress("Replaying", len(segments) * (2 if other else 1), batch=1) as advance:
        done.run(advance)
        if other:
            other.run(advance)
    show(json.dumps(as_json(done, other), indent=2, allow_nan=False) if print_json else as_text(done, other))
    if log:
        with writing(log):
            write_csv(log, done.trace, {"time": done.trace.times} | done.trace.columns(), moment)
    if report:
        with writing(report):
            report.write_text(as_page(done, other), encoding="utf-8")
    return done.difference is None


def _observer(config: Path, segments: Sequence[Segment]) -> Observer:
    loops, name = load_settings(config).loops, segments[0].loop
    with naming(config):
        if name not in loops and len(loops) > 1:
            raise InputError(f"it has no loop called {quoted(name)}, as the recorded one is")
        name = name if name in loops else next(iter(loops))
        return Observer(name, loops[name], segments)
