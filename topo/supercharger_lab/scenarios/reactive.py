"""Opens one flow through a network of reactive switches, and counts the control messages."""

import asyncio
import socket
from contextlib import AsyncExitStack
from pathlib import Path

from supercharger import pipelines
from supercharger.errors import RunError
from supercharger.planning.reactive import Application
from supercharger.planning.topology import Topology
from supercharger_lab import progress
from supercharger_lab.infra import isolation, output
from supercharger_lab.infra.processes import Processes
from supercharger_lab.infra.switches import SwitchKind
from supercharger_lab.reactive.applications import FORWARDERS
from supercharger_lab.reactive.controller import Controller
from supercharger_lab.reactive.network import Network
from supercharger_lab.reactive.results import Measured, Result
from supercharger_lab.reactive.session import FAULTS, SOURCE, Session
from supercharger_lab.reactive.wiring import Wiring

LATER_EXCHANGES = 10

_LIMIT_S = 120
_QUIET_S = 0.1


def run(topology: Topology, kind: SwitchKind, folder: Path) -> Result:
    return isolation.run(_run, topology, kind, folder)


def _run(topology: Topology, kind: SwitchKind, folder: Path) -> Result:
    wiring = Wiring(topology)
    processes = Processes(output.folder(folder / "logs"))
    progress.say(f"starting {len(topology.labels)} switches with {len(topology.links)} links")
    network = Network(wiring, kind, processes)
    try:
        measured = asyncio.run(_measure_each(wiring, network))
    except* (TimeoutError, *FAULTS) as errors:
        cause = str(errors.exceptions[0]) or f"a step took more than {_LIMIT_S} s"
    else:
        return Result(kind, topology, measured)
    # Before Python 3.11.4, an error that is raised inside `except*` comes out as a group.
    processes.check()
    raise RunError(f"The flow was not set up: {cause}. The logs are in {processes.logs}.")


async def _measure_each(wiring: Wiring, network: Network) -> dict[Application, Measured]:
    pipeline = pipelines.read(SOURCE.parent, SOURCE.stem)
    sessions, measured = [], {}
    async with AsyncExitStack() as stack:
        for switch, path in enumerate(network.sockets):
            sessions.append(Session(switch, path, pipeline))
            stack.push_async_callback(sessions[-1].close)
            await asyncio.wait_for(sessions[-1].start(wiring.ports(switch)), _LIMIT_S)
        controller = Controller(wiring, sessions)
        async with asyncio.TaskGroup() as group:
            jobs = [controller.answer(), *map(controller.listen, sessions)]
            tasks = list(map(group.create_task, jobs))
            for application in Application:
                progress.say(f"opening a flow with {application}")
                controller.start_afresh(FORWARDERS[application](wiring))
                hosts = list(map(stack.enter_context, network.fresh_sockets()))
                async with asyncio.timeout(_LIMIT_S):
                    measured[application] = await _measure(controller, sessions, hosts)
            for task in tasks:
                task.cancel()
    return measured


async def _measure(
    controller: Controller, sessions: list[Session], hosts: list[socket.socket]
) -> Measured:
    await _exchange(hosts)
    await _settle(controller)
    records = controller.records.copy()
    for _ in range(LATER_EXCHANGES):
        await _exchange(hosts)
    await _settle(controller)
    rules = [await session.take_rules_out() for session in sessions]
    return Measured(records, len(controller.records) - len(records), rules)


async def _exchange(hosts: list[socket.socket]) -> None:
    """One packet to the sink, and one back."""
    loop = asyncio.get_running_loop()
    for sender, receiver in (hosts, hosts[::-1]):
        await loop.sock_sendall(sender, b"reactive")
        await loop.sock_recv(receiver, 64)


async def _settle(controller: Controller) -> None:
    """Wait for all that is due, and then a little for anything that is not."""
    seen = -1
    while not controller.idle or seen != len(controller.records):
        seen = len(controller.records)
        await asyncio.sleep(_QUIET_S)
