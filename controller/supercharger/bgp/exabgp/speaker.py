"""Starts, configures and supervises ExaBGP, and turns what it relays into events."""

import asyncio
import contextlib
import logging
import os
import socket
import subprocess
import sys
from collections.abc import Sequence

from supercharger.bgp.base import Listener, Local, Remote
from supercharger.bgp.connection import OPEN_WAIT_S, Connection
from supercharger.bgp.exabgp import relay
from supercharger.bgp.pacing import Backoff
from supercharger.bgp.sessions import Neighbour, Sessions
from supercharger.model import Loss

log = logging.getLogger(__name__)

_MISSED_HEARTBEATS = 30
_SETTINGS = {
    "EXABGP_ENVFILE": os.devnull,
    "exabgp_api_cli": "false",
    "exabgp_bgp_openwait": str(OPEN_WAIT_S),
    "exabgp_log_destination": "stderr",
    "exabgp_log_level": "ERROR",
}


class _Relayed(Connection):
    """A connection whose TCP socket, OPEN and timers are ExaBGP's."""

    def _take(self, data: bytes, at: int) -> int:
        if not data.startswith(relay.ENDED, at):
            return super()._take(data, at)
        if not data.endswith(b"\n"):
            return at
        self._end(*relay.decode_end(data[at:]))
        return len(data)

    def _dropped(self) -> None:
        self._end("ExaBGP died", Loss.LOCAL)


class ExaBgpSpeaker(Sessions):
    """A `Speaker` that dials every remote through one ExaBGP, and accepts none."""

    def __init__(self, local: Local, remotes: Sequence[Remote], listener: Listener) -> None:
        super().__init__(local, remotes, listener)
        self.pid: int | None = None
        """ExaBGP's process, while there is one."""
        self._control: socket.socket | None = None
        self._started = asyncio.Event()

    async def run(self) -> None:
        while not self._neighbours:
            self._changed.clear()
            await self._changed.wait()
        # ExaBGP outlives the dialling, so that it can tell the neighbours that we are leaving.
        supervisor = asyncio.create_task(self._supervise())
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._dial_all(self._connect))
                await asyncio.shield(supervisor)
        finally:
            try:
                await self._shut_down()
            finally:
                supervisor.cancel()
                await asyncio.wait([supervisor])

    async def _connect(self, neighbour: Neighbour) -> None:
        while self._control is None:
            await self._started.wait()
        ours, theirs = socket.socketpair()
        with theirs, contextlib.ExitStack() as on_failure:
            on_failure.enter_context(ours)
            local = self._local
            attempt = relay.Attempt(local.asn, local.address, neighbour.remote, neighbour.restart())
            socket.send_fds(self._control, [attempt.encode()], [theirs.fileno()])
            on_failure.pop_all()
        await asyncio.get_running_loop().create_unix_connection(
            lambda: _Relayed(neighbour, outgoing=True), sock=ours
        )

    async def _supervise(self) -> None:
        loop, backoff = asyncio.get_running_loop(), Backoff()
        while True:
            started_at = loop.time()
            try:
                fate = await self._run_once()
            except OSError as error:
                fate = f"could not be started ({error})"
            backoff.ended(loop.time() - started_at)
            delay_s = backoff.next_delay_s()
            log.error("ExaBGP %s; starting it again in %.1f s", fate, delay_s)
            await asyncio.sleep(delay_s)

    async def _run_once(self) -> str:
        """Run ExaBGP until it dies or hangs, and say which."""
        control, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with control:
            with theirs:
                process = await self._start(theirs)
            self.pid = process.pid
            output = asyncio.create_task(_log_output(process))
            try:
                control.setblocking(False)
                hung = await self._follow_heartbeat(control)
                if not hung:
                    await asyncio.wait([output], timeout=1)
            finally:
                self.pid = self._control = None
                self._started.clear()
                if not output.done():
                    with contextlib.suppress(ProcessLookupError):
                        process.kill()
                status = await process.wait()
                await output
        if hung:
            return "stopped answering, and was killed"
        return f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"

    async def _start(self, control: socket.socket) -> asyncio.subprocess.Process:
        inherited = {k: v for k, v in os.environ.items() if not k.lower().startswith("exabgp")}
        return await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", f"{__package__}.process", str(control.fileno())),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            pass_fds=[control.fileno()],
            env=inherited | _SETTINGS,
            process_group=0,  # Ctrl-C is for the controller, which then ends the sessions.
        )

    async def _follow_heartbeat(self, control: socket.socket) -> bool:
        """Returns True if ExaBGP hangs, and False when it exits."""
        # Beats are counted instead of timed, so that a stall of our own is not held against it.
        missed = 0
        while missed < _MISSED_HEARTBEATS:
            try:
                async with asyncio.timeout(relay.HEARTBEAT_S):
                    if not await asyncio.get_running_loop().sock_recv(control, 1):
                        return False
            except TimeoutError:
                missed += 1
            except ConnectionError:
                return False
            else:
                missed, self._control = 0, control
                self._started.set()
        return True


async def _log_output(process: asyncio.subprocess.Process) -> None:
    assert process.stdout
    while output := await process.stdout.read(1 << 16):
        for line in filter(str.strip, output.decode(errors="replace").splitlines()):
            log.warning("ExaBGP: %s", line)
