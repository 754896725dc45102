"""Keeps the router's kernel from stopping what stands for hardware.

As a FIB grows past half a million routes, Linux rebuilds its trie for 100 ms and more at a time.
Unless the kernel is fully preemptible, a real-time thread that wakes on that core waits it out, and
BFD fails on healthy links. A real router shares no core with the switch or with its peers.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

FIB_WRITER = "zebra_dplane"
"""The name of the thread in which FRR writes routes to the kernel."""


@contextmanager
def fib_apart() -> Iterator[None]:
    """Meanwhile FIBs are written on the last core, and real-time threads keep to the others.

    This is for the load only: with probes running, those threads can need every core.
    """
    assert os.getpid() == 1, "outside the lab's namespaces, /proc has other people's threads"
    cores = os.sched_getaffinity(0)
    last = {max(cores)}
    for thread in _threads():
        with suppress(FileNotFoundError, ProcessLookupError):
            if Path(f"/proc/{thread}/comm").read_text().strip() == FIB_WRITER:
                os.sched_setaffinity(thread, last)
            elif os.sched_getscheduler(thread) in (os.SCHED_RR, os.SCHED_FIFO):
                os.sched_setaffinity(thread, cores - last or cores)
    try:
        yield
    finally:
        # All of them, because a thread that began meanwhile has its parent's cores.
        for thread in _threads():
            with suppress(ProcessLookupError):
                os.sched_setaffinity(thread, cores)


def _threads() -> Iterator[int]:
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(FileNotFoundError, ProcessLookupError):
            yield from (int(thread.name) for thread in (process / "task").iterdir())
