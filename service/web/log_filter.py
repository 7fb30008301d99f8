"""What a client can make the server log."""

import logging
import time
from math import inf

from aiohttp.http import HttpProcessingError

# Seconds between lines of one kind, so that no client can fill a disk.
INTERVAL = 60.0


class ClientLogFilter(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self._logged: dict[object, float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        # aiohttp logs the line that it could not parse, which may hold the token.
        if record.exc_info and isinstance(record.exc_info[1], HttpProcessingError):
            return False
        kind, now = (record.pathname, record.lineno, record.exc_info and record.exc_info[0]), time.monotonic()
        if now < self._logged.get(kind, -inf) + INTERVAL:
            return False
        self._logged[kind] = now
        return True
