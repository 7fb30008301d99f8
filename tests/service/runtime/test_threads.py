import asyncio
import threading

import pytest

from service.runtime.threads import in_thread


def test_a_call_that_hangs_holds_up_no_other_and_finished_threads_are_used_again():
    async def main():
        release = threading.Event()
        hung = asyncio.create_task(in_thread(release.wait))
        await asyncio.sleep(0)
        with pytest.raises(ZeroDivisionError):
            await in_thread(divmod, 1, 0)
        before = set(threading.enumerate())
        used = {await in_thread(threading.current_thread) for _ in range(20)}
        assert used <= before
        assert not hung.done()
        release.set()
        assert await hung

    asyncio.run(main())
