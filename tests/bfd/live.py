"""Real monitors on loopback addresses, and a way to wait for what they report."""

import asyncio
import socket
from contextlib import asynccontextmanager, suppress

from supercharger.bfd.monitor import BfdMonitor
from supercharger.config.schema import Bfd
from supercharger.model.addresses import parse_address
from supercharger.model.events import BfdState
from tests.waiting import until

# A second's detection time, which a loaded test machine does not miss.
TIMERS = Bfd(interval_ms=50, multiplier=20)


def free_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Node:
    def __init__(self, address, neighbours, port, timers=TIMERS, pause_s=0):
        self.events = []
        sessions = {parse_address(neighbour): timers for neighbour in neighbours}
        self.monitor = BfdMonitor(
            parse_address(address), sessions, self.events.append, port, pause_s
        )
        self.task = asyncio.create_task(self.monitor.run())

    @property
    def states(self):
        return [event.state for event in self.events if event.state is not BfdState.QUIET]

    async def reports(self, *states):
        await until(lambda: len(self.states) >= len(states) or self.task.done())
        assert self.states[: len(states)] == list(states)

    async def stop(self):
        self.task.cancel()
        with suppress(asyncio.CancelledError):
            await self.task


@asynccontextmanager
async def running(*nodes):
    try:
        yield nodes
    finally:
        for node in nodes:
            await node.stop()
