import asyncio

from service.web.shared_work import SharedWork


def test_a_shared_result_is_never_older_than_the_request_and_outlives_one_who_leaves():
    async def run():
        work, started, go = SharedWork(), [], asyncio.Event()

        async def job():
            started.append(number := len(started))
            await go.wait()
            return number

        first = asyncio.create_task(work.result("job", job))
        while not started:  # noqa: ASYNC110
            await asyncio.sleep(0)
        leaver, stayer = (asyncio.create_task(work.result("job", job)) for _ in range(2))
        await asyncio.sleep(0)
        leaver.cancel()
        go.set()
        return await first, await stayer

    assert asyncio.run(run()) == (0, 1)
