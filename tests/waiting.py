"""Waiting for a condition, for so long that only a test that hangs runs out of time."""

import asyncio
import functools
import time
from contextlib import suppress

PATIENCE_S = 60


def asynchronous(test):
    """Run a test on a loop of its own, on which no callback may fail."""

    @functools.wraps(test)
    def run(*args, **kwargs):
        errors = []
        with asyncio.Runner() as runner:
            runner.get_loop().set_exception_handler(lambda _, context: errors.append(context))
            runner.run(asyncio.wait_for(test(*args, **kwargs), PATIENCE_S))
        assert not errors

    return run


async def until(condition, every_s=0.005):
    async with asyncio.timeout(PATIENCE_S):
        while not condition():
            await asyncio.sleep(every_s)


def eventually(look):
    """The first true thing that `look` returns. A file or a port may not be there yet."""
    deadline = time.monotonic() + 1.5 * PATIENCE_S
    while time.monotonic() < deadline:
        with suppress(OSError):
            if found := look():
                return found
        time.sleep(0.05)
    raise AssertionError("it never happened")
