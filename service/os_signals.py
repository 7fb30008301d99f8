"""SIGHUP, SIGTERM and SIGINT, from the first line of `selftune run` to its last.

Until this is imported and entered a signal kills the process, so it imports little. asyncio's handlers
would cover neither the start nor the end, where it puts the fatal defaults back.
"""

import os
import signal
from collections.abc import Callable


class OsSignals:
    """While entered, SIGHUP is noted, and SIGTERM or SIGINT ends the process or, once set, calls `wake`."""

    def __init__(self) -> None:
        self.reload_wanted = self.stop_wanted = False
        self.wake: Callable[[], object] | None = None

    def __enter__(self) -> "OsSignals":
        numbers = signal.SIGHUP, signal.SIGTERM, signal.SIGINT
        self._before = {number: signal.signal(number, self._note) for number in numbers}
        return self

    def __exit__(self, *_: object) -> None:
        for number, before in self._before.items():
            # After a stop the process is on its way out, and one more signal must not change its status.
            if signal.getsignal(number) == self._note:
                signal.signal(number, signal.SIG_IGN if self.stop_wanted else before)

    def _note(self, number: int, _: object) -> None:
        if number == signal.SIGHUP:
            self.reload_wanted = True
        elif self.wake is None and not self.stop_wanted:
            # Nothing has been sent or written yet. An exception could be lost in the middle of an import.
            os._exit(0)
        else:
            self.stop_wanted = True
        if self.wake:
            self.wake()
