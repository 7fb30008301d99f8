"""Long answers are made in slices, since they share the event loop with control."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterable
from typing import TypeVar

# Seconds of work between turns, which a sample may have to wait once or twice.
SLICE = 0.0001
# On a busy instance a slice is this share of the turn before it, up to a limit in seconds, so that the
# answer still comes.
BUSY_SHARE, LONGEST_SLICE = 0.25, 0.005
# While samples are late, an answer gets this share of the time.
PRESSED_SHARE = 0.1

_Item = TypeVar("_Item")


async def paced(items: Iterable[_Item], pressed: Callable[[], bool] = bool) -> AsyncIterator[_Item]:
    """The items, with a turn of the event loop whenever making and using them has filled a slice."""
    began = time.monotonic()
    until = began + SLICE
    for item in items:
        yield item
        if (paused := time.monotonic()) > until:
            await asyncio.sleep(
                min(paused - began, LONGEST_SLICE) * (1 / PRESSED_SHARE - 1) if pressed() else 0
            )
            began = time.monotonic()
            until = began + SLICE + min(BUSY_SHARE * (began - paused), LONGEST_SLICE)
