"""Reading plant logs as people have them.

file -> Source (formats) -> Signal, with its own times (table) -> Log, evenly sampled (align)
"""

from service.offline.logs.log import Label, Log
from service.offline.logs.reader import read_log
from service.offline.logs.signals import LogError, ReadOptions, Remarks

__all__ = ["Label", "Log", "LogError", "ReadOptions", "Remarks", "read_log"]
