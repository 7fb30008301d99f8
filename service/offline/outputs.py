"""Where a command's results go: standard output, and files that must not replace its inputs."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from rich.console import Console
from rich.progress import Progress

from service.errors import InputError, cause


def show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, errors="replace").decode(encoding), flush=True)


@contextmanager
def progress(task: str, total: int, batch: int = 500) -> Iterator[Callable[[], None]]:
    """A bar on a terminal. Call what it gives `total` times."""
    console, calls = Console(stderr=True), count(1)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        line = bar.add_task(task, total=total)
        yield lambda: None if next(calls) % batch else bar.advance(line, batch)


def check_destinations(destinations: Sequence[Path | None], sources: Sequence[Path | None]) -> None:
    """Before the work, so that none of it is lost and no file is."""
    paths = [path for path in destinations if path]
    for path in paths:
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise InputError(f"{path}: cannot be written, as it is a folder or its folder does not exist")
        if path.exists() and any(each and each.exists() and path.samefile(each) for each in sources):
            raise InputError(f"{path} is an input itself; write to another file")
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("the outputs need a file each")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {cause(error)}") from None
    print(f"Wrote {path}", file=sys.stderr)
