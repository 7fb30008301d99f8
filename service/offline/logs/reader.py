"""From files and the user's column names to evenly sampled inputs and outputs."""

import difflib
from collections.abc import Iterator, Sequence, Set
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from service.errors import cause
from service.offline.archives import ArchiveError, unpacked
from service.offline.logs.align import align
from service.offline.logs.formats import open_source
from service.offline.logs.log import Label, Log
from service.offline.logs.names import closest_matches, column_number, folded, positions
from service.offline.logs.signals import FileRequest, LogError, ReadOptions, Remarks, Signal, Source
from service.offline.words import plain, quoted

# Why a flag may find nothing to settle. By the field of `ReadOptions`.
_IDLE_FLAGS = {
    "time": "a recording has its own times",
    "time_unit": "no time in the log is a bare number, or of the form 12:34",
    "dates": "the log has no dates whose order is open",
    "timezone": "the log has no dates, or they state their own zone",
    "decimal": "no number in the columns used has a point or a comma",
    "encoding": "the file is not text, or marks its own encoding",
    "sheet": "no file is a workbook",
}


def read_log(
    paths: Sequence[Path], inputs: Sequence[str], outputs: Sequence[str], options: ReadOptions | None = None
) -> Log:
    """A column is given by name or number, or as FILE:COLUMN. Raises `LogError`."""
    options, remarks = options or ReadOptions(), Remarks()
    with ExitStack() as stack:
        files: dict[Path, Path] = {}
        for path in paths:
            try:
                files |= unpacked(path, Path(stack.enter_context(TemporaryDirectory(prefix="selftune-"))))
            except ArchiveError as error:
                raise LogError(str(error)) from None
        optional = files.keys() - paths if len(files) > len(paths) else set()
        signals = _read_signals(files, optional, [*inputs, *outputs], options, remarks)
    for option, reason in _IDLE_FLAGS.items():
        if getattr(options, option) and option not in remarks.heeded:
            remarks.warn(f"--{option.replace('_', '-')} has no effect: {reason}.")

    split = len(inputs)
    samples = align(signals[:split], signals[split:], options, remarks)
    labels = [Label(signal.name, signal.unit) for signal in signals]
    u, y = np.hsplit(samples.values, [split])
    line = samples.timeline
    return Log(
        u,
        y,
        labels[:split],
        labels[split:],
        samples.sample_time,
        line.timed,
        remarks,
        line,
        samples.resampled,
    )


def _read_signals(
    files: dict[Path, Path], optional: Set[Path], columns: list[str], options: ReadOptions, remarks: Remarks
) -> list[Signal]:
    """`files` say where each one's content is. `optional` ones came in an archive, and may be no logs."""
    asked = [_split_file(text.strip(), list(files)) for text in columns]
    sources, refusals = {}, []
    for path, content in files.items():
        wanted = tuple(name for among, name in asked if path in among)
        about = remarks.about(plain(path.name)) if len(files) > 1 else remarks
        try:
            with _blaming(path):
                sources[path] = open_source(FileRequest(content, wanted, options, about))
        except LogError as error:
            if path not in optional or any(among == [path] for among, _ in asked):
                raise
            refusals.append(error)
            remarks.note(f"Passed over {error}.")
    if not sources:
        raise refusals[0]

    places = [
        _locate(name, {path: sources[path] for path in among if path in sources}) for among, name in asked
    ]
    if len(set(places)) < len(places):
        raise LogError("the same column is given twice among --input and --output")
    found: dict[tuple[Path, int], Signal] = {}
    for path in list(sources):
        source = sources.pop(path)
        if not (chosen := [position for file, position in places if file == path]):
            (remarks.note if path in optional else remarks.warn)(f"No column of {plain(path.name)} is used.")
            continue
        with _blaming(path):
            found.update(zip([(path, position) for position in chosen], source.read(chosen), strict=True))
    return _told_apart([found[place] for place in places], [path for path, _ in places])


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except LogError as error:
        raise LogError(f"{plain(str(path))}: {error}") from None
    except OSError as error:
        raise LogError(f"{plain(str(path))}: {cause(error)}") from None


def _labels(path: Path) -> tuple[str, ...]:
    """What a user may call the file."""
    bare = Path(path.name.removesuffix(".gz") or path.name)
    return str(path), path.name, bare.name, bare.stem


def _split_file(text: str, paths: Sequence[Path]) -> tuple[list[Path], str]:
    """The files that `text` may refer to, and the column."""
    for path in paths:
        for label in _labels(path):
            if text.casefold().startswith(f"{label}:".casefold()):
                return [path], text[len(label) + 1 :]
    return list(paths), text


def _locate(name: str, sources: dict[Path, Source]) -> tuple[Path, int]:
    matches = {path: closest_matches(name, source.names) for path, source in sources.items()}
    closest = min(looseness for looseness, _ in matches.values())
    places = [(path, n) for path, (looseness, hits) in matches.items() if looseness == closest for n in hits]
    if not places and column_number(name) is not None:
        places = [(path, n) for path, source in sources.items() for n in positions(name, source.names)]
    if not places:
        # A file with one signal goes by its own name.
        named = [path for path in sources if folded(name) in map(folded, _labels(path))]
        places = [(path, n) for path in named for n in sources[path].signal_positions]
    if len(places) == 1:
        return places[0]

    def spelled(path: Path, position: int) -> str:
        column = sources[path].names[position]
        return quoted(f"{path.name}:{column}" if len(sources) > 1 else column, longest=120)

    if places:
        options = ", ".join(f"{spelled(*place)} (number {place[1] + 1})" for place in places[:10])
        raise LogError(f"{quoted(name)} could be {options}; give the full name, the number, or FILE:COLUMN")
    offered = [spelled(path, n) for path, source in sources.items() for n in range(len(source.names))]
    by_key = {folded(column): column for source in sources.values() for column in source.names}
    near = difflib.get_close_matches(folded(name), by_key, n=1)
    hint = f" Did you mean {quoted(by_key[near[0]])}?" if near and column_number(name) is None else ""
    listing = ", ".join(offered[:40]) + (f" and {len(offered) - 40:,} more" if len(offered) > 40 else "")
    files = ", ".join(plain(str(path)) for path in sources)
    raise LogError(f"{files}: no column {quoted(name)}.{hint} There are: {listing}")


def _told_apart(signals: list[Signal], paths: list[Path]) -> list[Signal]:
    names = [signal.name for signal in signals]
    return [
        replace(signal, name=f"{plain(_labels(path)[-1])}:{signal.name}")
        if names.count(signal.name) > 1 and len(set(paths)) > 1
        else signal
        for signal, path in zip(signals, paths, strict=True)
    ]
