"""Blocking work, off the event loop."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

_Result = TypeVar("_Result")

Job = tuple[Future[Any], Callable[..., Any], tuple[Any, ...]]

# Starting a thread holds the event loop up until it runs, so those that have finished wait here for more.
_idle: SimpleQueue[SimpleQueue[Job]] = SimpleQueue()


def _work(jobs: SimpleQueue[Job]) -> None:
    while True:
        _run(jobs, *jobs.get())


def _run(
    jobs: SimpleQueue[Job], outcome: Future[Any], function: Callable[..., Any], arguments: tuple[Any, ...]
) -> None:
    try:
        result = function(*arguments)
    except Exception as error:
        _idle.put(jobs)
        outcome.set_exception(error)
    else:
        _idle.put(jobs)
        outcome.set_result(result)


async def in_thread(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """Unlike `asyncio.to_thread`, a call that hangs on a dead disk or a long compile cannot hold up exit,
    nor another call."""
    outcome: Future[_Result] = Future()
    outcome.set_running_or_notify_cancel()
    try:
        jobs = _idle.get_nowait()
    except Empty:
        jobs = SimpleQueue()
        threading.Thread(target=_work, args=(jobs,), daemon=True).start()
    jobs.put((outcome, function, arguments))
    return await asyncio.wrap_future(outcome)
