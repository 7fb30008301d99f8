"""Errors that the command line prints as a message, with no traceback."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Bad usage, configuration or input. The exit status is 2."""


class ServiceError(Exception):
    """Something outside the program failed. The exit status is 1."""


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the file's name before an InputError that names only a key."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def cause(error: OSError) -> str:
    """Without the number and the path. One that a library raised has no `strerror`."""
    return error.strerror or str(error) or type(error).__name__
