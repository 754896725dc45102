"""Opens one flow through a network of reactive switches, and counts the control messages."""

import asyncio
import socket
from functools import partial
from pathlib import Path

import grpc

from supercharger.errors import RunError
from supercharger.planning.reactive import Application
from supercharger.planning.topology import Topology
from supercharger.switch.client import SwitchError
from supercharger_lab import isolation, output, progress
from supercharger_lab.processes import Processes
from supercharger_lab.reactive.applications import FORWARDERS
from supercharger_lab.reactive.controller import Controller
from supercharger_lab.reactive.network import Network
from supercharger_lab.reactive.results import Measured, Result
from supercharger_lab.reactive.session import Program, Session
from supercharger_lab.reactive.wiring import Wiring
from supercharger_lab.switches import SwitchKind

LATER_EXCHANGES = 10

_LIMIT_S = 120
_QUIET_S = 0.1


def run(topology: Topology, kind: SwitchKind, folder: Path) -> Result:
    return isolation.run(partial(_run, topology, kind, folder))


def _run(topology: Topology, kind: SwitchKind, folder: Path) -> Result:
    wiring = Wiring(topology)
    processes = Processes(output.folder(folder / "logs"))
    progress.say(f"starting {len(topology.labels)} switches with {len(topology.links)} links")
    network = Network(wiring, kind, processes)
    measured = {}
    for application in Application:
        progress.say(f"opening a flow with {application}")
        source, sink = network.fresh_sockets()
        cause = None
        try:
            with source, sink:
                flow = _Flow(source, sink)
                measured[application] = asyncio.run(_measure(application, wiring, network, flow))
        except* (TimeoutError, SwitchError, grpc.RpcError) as errors:
            cause = str(errors.exceptions[0]) or f"it was not set up within {_LIMIT_S} s"
        # Before Python 3.11.4, an error that is raised inside `except*` comes out as a group.
        if cause:
            processes.check()
            raise RunError(
                f"The flow with {application} failed: {cause}. The logs are in {processes.logs}."
            )
    return Result(kind, topology, measured)


class _Flow:
    def __init__(self, source: socket.socket, sink: socket.socket) -> None:
        self._ways = (source, sink), (sink, source)

    async def exchange(self) -> None:
        """One packet to the sink, and one back."""
        loop = asyncio.get_running_loop()
        for sender, receiver in self._ways:
            await loop.sock_sendall(sender, b"reactive")
            await loop.sock_recv(receiver, 64)


async def _measure(
    application: Application, wiring: Wiring, network: Network, flow: _Flow
) -> Measured:
    program = Program()
    sessions = [Session(n, f"unix:{path}", program) for n, path in enumerate(network.sockets)]
    controller = Controller(FORWARDERS[application](wiring), wiring, sessions)
    try:
        for switch, session in enumerate(sessions):
            await session.reset(wiring.ports(switch))
        async with asyncio.timeout(_LIMIT_S), asyncio.TaskGroup() as group:
            jobs = [controller.answer(), *map(controller.listen, sessions)]
            tasks = list(map(group.create_task, jobs))
            await flow.exchange()
            await _settle(controller)
            records = controller.records.copy()
            for _ in range(LATER_EXCHANGES):
                await flow.exchange()
            await _settle(controller)
            rules = [len(await session.rules()) for session in sessions]
            for task in tasks:
                task.cancel()
    finally:
        for session in sessions:
            await session.close()
    return Measured(records, len(controller.records) - len(records), rules)


async def _settle(controller: Controller) -> None:
    """Wait for all that is due, and then a little for anything that is not."""
    seen = -1
    while not controller.idle or seen != len(controller.records):
        seen = len(controller.records)
        await asyncio.sleep(_QUIET_S)
