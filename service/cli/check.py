"""`selftune check`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from service.config.settings import Settings


def check(
    config: Annotated[Path, typer.Argument(help="The TOML configuration.")],
    connect: Annotated[bool, typer.Option("--connect", help="Also show what each topic delivers.")] = False,
    seconds: Annotated[float, typer.Option(min=0, help="The longest that --connect listens.")] = 15,
) -> None:
    """Validate a configuration. Sends no command."""
    from service.config.load import load_settings
    from service.errors import naming

    settings = load_settings(config)

    from service.mqtt.login import client_class, make_login
    from service.mqtt.sparkplug.host import require_library
    from service.runtime.build import build_loop
    from service.web.token import read_token

    with naming(config):
        client_class(settings.mqtt)
        require_library(settings)
        make_login(settings.mqtt)
        read_token(settings.http)
        events = {name: build_loop(name, loop).event_log.drain() for name, loop in settings.loops.items()}
    print(f"The configuration is valid. The broker is {settings.mqtt.url}.")
    for name, loop in settings.loops.items():
        sources = ", ".join(each.topic for each in loop.measurement)
        targets = ", ".join(each.topic or each.loop or "nothing" for each in loop.command)
        print(f"{name}: {loop.mode}, every {loop.sample_time:g} s by {loop.trigger}, {sources} -> {targets}")
        for kind, reason in events[name]:
            if kind == "model_warning":
                print(f"  WARNING: {reason}")
    if connect and not _show_topics(settings, seconds):
        raise typer.Exit(1)


def _show_topics(settings: "Settings", seconds: float) -> bool:
    import asyncio
    import sys

    from service.errors import ServiceError
    from service.mqtt.client import LinkError
    from service.mqtt.survey import survey

    print(f"Listening for up to {seconds:g} s.", file=sys.stderr, flush=True)
    try:
        findings = asyncio.run(survey(settings, seconds))
    except LinkError as error:
        raise ServiceError(f"Cannot listen at {settings.mqtt.url}: {error}") from None
    for each in findings:
        print(f"\n{each.loop}: {each.subscription.key} on {each.subscription.topic}")
        print(f"  messages: {each.messages}" + (f"; value: {each.value}" if each.value else ""))
        if each.problem:
            print(f"  PROBLEM: {each.problem}")
    return not any(each.problem for each in findings)
