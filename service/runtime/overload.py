"""Tells a lasting overload from a moment's delay."""

import asyncio
import logging
from collections.abc import Callable

log = logging.getLogger(__name__)

# Seconds between looks.
LOOK_EVERY = 0.1
# Looks in a row that begin an overload, and that end it. What was put off comes back when it ends, so a
# quick end would only begin another.
LOOKS_TO_BEGIN, LOOKS_TO_END = 5, 50
# Ticks that run later than this share of their slack are about to be missed.
LATE_SHARE = 0.75


class Overload:
    """`behind` says whether work has been late since the last look. `changed` hears of `standing`."""

    def __init__(self, behind: Callable[[], bool], changed: Callable[[], None]) -> None:
        self._behind, self._changed = behind, changed
        self._contrary = 0
        self.standing = False

    async def run(self) -> None:
        while True:
            await asyncio.sleep(LOOK_EVERY)
            self.look()

    def look(self) -> None:
        self._contrary = 0 if self._behind() == self.standing else self._contrary + 1
        if self._contrary < (LOOKS_TO_END if self.standing else LOOKS_TO_BEGIN):
            return
        self.standing, self._contrary = not self.standing, 0
        if self.standing:
            log.warning(
                "Overloaded: samples come faster than they can be handled. Every loop misses a share of its "
                "own, and learning is put off. Lengthen sample times, or share the loops among instances."
            )
        else:
            log.info("No longer overloaded.")
        self._changed()
