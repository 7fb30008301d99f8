import asyncio
import random
import time
from functools import partial
from types import SimpleNamespace

from service.runtime.timers import TIMERS_A_TURN, Timers


def inbox(catch_up=lambda: None):
    return SimpleNamespace(catch_up=catch_up, turn_length=1)


def test_timers_ring_in_order_never_early_and_not_once_cancelled():
    async def main():
        timers, rung, done = Timers(inbox()), [], asyncio.Event()
        start, rng = time.monotonic(), random.Random(0)
        timers.set(start + 0.06, done.set)
        times = [start + rng.uniform(0, 0.05) for _ in range(300)]
        made = [
            timers.set(when, partial(lambda w: rung.append((w, time.monotonic())), when)) for when in times
        ]
        for timer in made[100:]:
            timers.cancel(timer)
        await done.wait()
        assert [when for when, _ in rung] == sorted(times[:100])
        assert all(at >= when for when, at in rung)

    asyncio.run(main())


def test_a_crowd_of_timers_gives_way_to_messages_and_survives_an_error():
    async def main():
        order, done = [], asyncio.Event()
        timers = Timers(inbox(lambda: order.append("messages")))
        asyncio.get_running_loop().set_exception_handler(lambda *_: None)
        for _ in range(2 * TIMERS_A_TURN):
            timers.set(0.0, lambda: order.append("tick"))
        timers.set(1.0, lambda: 1 / 0)
        timers.set(2.0, done.set)
        await done.wait()
        assert order == 2 * ["messages", *TIMERS_A_TURN * ["tick"]] + 2 * ["messages"]

    asyncio.run(main())


def test_cancelled_timers_do_not_pile_up():
    async def main():
        timers, later = Timers(inbox()), time.monotonic() + 3600
        timers.set(later, print)
        for _ in range(1000):
            timers.cancel(timers.set(later + 1, print))
        assert len(timers) <= 3

    asyncio.run(main())
