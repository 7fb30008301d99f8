"""`selftune run`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class Level(StrEnum):
    debug = "debug"
    info = "info"
    warning = "warning"
    error = "error"


def run(
    config: Annotated[Path, typer.Argument(help="The TOML configuration.")],
    log_level: Annotated[Level, typer.Option(help="The least that is logged.")] = Level.info,
    shard: Annotated[
        str | None, typer.Option(metavar="I/N", help="Run only share I of N of the loops, counting from 0.")
    ] = None,
) -> None:
    """Run the loops of a configuration until SIGTERM. SIGHUP reloads it."""
    import gc

    # A start makes many objects that last, and little garbage. The daemon sets this back.
    gc.set_threshold(100_000)

    import asyncio
    import logging
    import os

    from service.config.load import load_settings
    from service.errors import naming
    from service.os_signals import OsSignals
    from service.runtime.shard import Shard

    # The matrices are small: threads would only spin, and make results depend on their timing.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("service").setLevel(log_level.upper())
    share = None if shard is None else Shard.parse(shard)
    # A SIGHUP from here on may tell of a file that is newer than the one read.
    with OsSignals() as signals:
        settings = load_settings(config)

        from service.daemon import serve

        with naming(config):
            asyncio.run(serve(settings, config, share, signals))
