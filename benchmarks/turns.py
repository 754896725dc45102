"""How long work holds the event loop at a time."""

import asyncio
import gc
import time
from collections.abc import Callable


async def longest_turns(done: Callable[[], bool]) -> str:
    """Processor time that other tasks take between two turns of this one, until `done`."""
    turns = []
    while not done():
        before = time.thread_time()
        await asyncio.sleep(0)
        turns.append((time.thread_time() - before) * 1000)
    turns.sort()
    busy = [turn for turn in turns if turn > 0.1] or turns
    return (
        f"turns of {busy[len(busy) * 99 // 100]:.1f} ms (99th percentile), {turns[-1]:.1f} at most"
    )


def no_full_collections() -> None:
    """As in the daemon, where one would walk every route in a single turn."""
    gc.set_threshold(*gc.get_threshold()[:2], 2**31 - 1)
