"""The `selftune` command. Nothing slow is imported before the daemon's signals are caught."""

import sys

from service.os_signals import OsSignals


def main() -> None:
    if sys.argv[1:2] == ["run"]:
        with OsSignals():
            _dispatch()
    else:
        _dispatch()


def _dispatch() -> None:
    import warnings

    from service.cli.app import app
    from service.errors import InputError, ServiceError

    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    try:
        app(prog_name="selftune")
    except (InputError, ServiceError, OSError) as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
