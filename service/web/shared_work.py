"""Work that many clients ask for at once."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

_Result = TypeVar("_Result")


class SharedWork(Generic[_Result]):
    """Does one job at a time. Those who ask for a job that is still waiting share its result, so a crowd
    costs what one client does, and no result is older than the request for it."""

    def __init__(self) -> None:
        self.waiting: dict[str, asyncio.Task[_Result]] = {}
        self._turn = asyncio.Lock()

    async def result(self, name: str, job: Callable[[], Awaitable[_Result]]) -> _Result:
        if name not in self.waiting:
            task = self.waiting[name] = asyncio.create_task(self._in_turn(name, job))
            # If all who asked have gone, asyncio would log the failure.
            task.add_done_callback(lambda done: done.cancelled() or done.exception())
        return await asyncio.shield(self.waiting[name])

    async def _in_turn(self, name: str, job: Callable[[], Awaitable[_Result]]) -> _Result:
        async with self._turn:
            del self.waiting[name]
            return await job()
