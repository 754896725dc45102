"""The engine on live edges."""

import asyncio
import gc
import logging
import signal
import socket
import sys
import time
from contextlib import suppress
from pathlib import Path

from supercharger import control
from supercharger.bfd.monitor import BfdMonitor
from supercharger.bgp.base import Local, Remote, Speaker
from supercharger.bgp.exabgp import ExaBgpSpeaker
from supercharger.bgp.recordings.writer import Recorder
from supercharger.bgp.speaker import BuiltinSpeaker
from supercharger.caching.live import Caching
from supercharger.config import Config, Peer
from supercharger.core.engine import Engine
from supercharger.core.outputs import ArpRequest, Notice, Reset
from supercharger.errors import RunError
from supercharger.metrics import Metrics
from supercharger.model import Address, BfdEvent, BgpEvent, EndOfRib, Update, format_address
from supercharger.queries import Queries
from supercharger.switch.link import SwitchLink

log = logging.getLogger(__name__)

TICK_S = 0.05
SLICE = 200
"""Prefixes in one turn of bulk work: a millisecond or two."""

MAX_PAUSE_FOR_FAILOVER_S = 0.05


class Daemon:
    def __init__(self, config: Config) -> None:
        self.engine = Engine(config, time.monotonic())
        self._config = config
        self._work_due = asyncio.Event()
        self.links = [
            SwitchLink(self.engine, i, self._changed) for i in range(len(config.switches))
        ]
        self._recorder = Recorder(config.recording, self.engine) if config.recording else None
        self.metrics = Metrics(self.engine, self.links, self._recorder)
        self.caching = Caching(self.engine, self.links, self._changed)
        self._speakers: dict[Address, Speaker] = {}
        self._start_speakers()
        sessions = {n.address: n.bfd for n in config.neighbours if n.bfd}
        address, pause_s = (
            config.controller.address,
            max(n.graceful_restart_s for n in config.neighbours),
        )
        self._bfd = (
            BfdMonitor(address, sessions, self._on_bfd, pause_s=pause_s) if sessions else None
        )

    def _start_speakers(self) -> None:
        controller = self._config.controller
        local = Local(
            controller.asn,
            controller.address,
            controller.bgp_port,
            lambda: self.engine.forwarding_preserved,
        )
        for name, kind in ("builtin", BuiltinSpeaker), ("exabgp", ExaBgpSpeaker):
            remotes = [
                Remote(
                    n.address,
                    n.asn if isinstance(n, Peer) else local.asn,
                    n.bgp_port,
                    n.hold_time_s,
                    n.graceful_restart_s,
                    n.reveal_password(),
                    n.ttl_security,
                )
                for n in self._config.neighbours
                if n.speaker == name
            ]
            if remotes:
                speaker = kind(local, remotes, self._on_bgp)
                self._speakers.update((remote.address, speaker) for remote in remotes)

    async def run(self) -> None:
        """Serve until cancelled."""
        _check_address(self._config.controller.address)
        commands = Queries(self.engine, self.links).commands
        commands["cache"] = self.caching.cache
        path = Path(self._config.controller.control_socket)
        async with control.serving(path, commands), asyncio.TaskGroup() as tasks:
            for edge in (*self.links, *set(self._speakers.values()), self._bfd):
                if edge:
                    tasks.create_task(edge.run())
            tasks.create_task(self.caching.run())
            tasks.create_task(self._work())
            tasks.create_task(self.metrics.run())
            if self._recorder:
                tasks.create_task(self._recorder.run())
            while True:
                self.engine.tick(time.monotonic())
                self._changed()
                await asyncio.sleep(TICK_S)

    def _on_bgp(self, event: BgpEvent) -> None:
        self.engine.bgp(event, time.monotonic())
        if self._recorder:
            self._recorder.record(event)
        self._changed()

    def _on_bfd(self, event: BfdEvent) -> None:
        self.engine.bfd(event, time.monotonic())
        self._changed()

    def _changed(self) -> None:
        self._carry_out()
        self._work_due.set()

    def _carry_out(self) -> None:
        for link in self.links:
            link.flush()
        self.caching.flush()
        updates: dict[Speaker, list[Update]] = {}
        for output in self.engine.outbox.take():
            if isinstance(output, Update):
                updates.setdefault(self._speakers[output.neighbour], []).append(output)
                continue
            _send(updates)
            match output:
                case EndOfRib(neighbour):
                    self._speakers[neighbour].send_end_of_rib(neighbour)
                case Reset(neighbour, subcode, idle_s):
                    self._speakers[neighbour].reset(neighbour, subcode, idle_s)
                case ArpRequest():
                    for link in self.links:
                        link.send(output)
                case Notice(level, text):
                    getattr(log, level)("%s", text)
        _send(updates)

    async def _work(self) -> None:
        while True:
            await self._work_due.wait()
            self._work_due.clear()
            worked = True
            while worked:
                await self._let_failover_finish()
                worked = self.engine.work(SLICE, time.monotonic(), self._ready)
                self._carry_out()
                await asyncio.sleep(0)

    async def _let_failover_finish(self) -> None:
        """On a small machine the switch needs the processor that bulk work would take."""
        deadline = time.monotonic() + MAX_PAUSE_FOR_FAILOVER_S
        while any(link.urgent_under_way for link in self.links) and time.monotonic() < deadline:
            await asyncio.sleep(0.001)

    def _ready(self, neighbour: Address) -> bool:
        return self._speakers[neighbour].ready(neighbour)


def _send(updates: dict[Speaker, list[Update]]) -> None:
    while updates:
        speaker, batch = updates.popitem()
        speaker.send(batch)


def _check_address(address: Address) -> None:
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        try:
            probe.bind((format_address(address), 0))
        except OSError:
            raise RunError(
                f"controller.address: no interface of this machine has {format_address(address)}.\n"
                "Give it to the interface that is plugged into the switch."
            ) from None


async def _serve(config: Config) -> None:
    task = asyncio.create_task(Daemon(config).run())
    for number in signal.SIGINT, signal.SIGTERM:
        asyncio.get_running_loop().add_signal_handler(number, task.cancel)
    with suppress(asyncio.CancelledError):
        await task


def run(config: Config) -> None:
    """Run the controller until SIGINT or SIGTERM. The switch keeps its entries."""
    # gRPC's thread needs the interpreter to hand over each reply, by default after 5 ms.
    sys.setswitchinterval(0.0005)
    # Young objects are collected as usual. A full collection would walk every route, and routes
    # need none: they are freed by their reference counts.
    young, middle, _ = gc.get_threshold()
    gc.set_threshold(young, middle, 2**31 - 1)
    try:
        asyncio.run(_serve(config))
    except* RunError as errors:
        error: BaseException = errors
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        raise error from None
