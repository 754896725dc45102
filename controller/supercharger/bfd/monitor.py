"""The daemon's side of BFD: starts the process, keeps it running and passes on its events."""

import asyncio
import errno
import logging
import os
import socket
import subprocess
import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress

from supercharger.bfd import channel, sockets
from supercharger.bfd.endpoint import FAREWELLS
from supercharger.bfd.session import Timers
from supercharger.config.schema import Bfd
from supercharger.errors import InputError, RunError
from supercharger.model.addresses import Address, family_of, format_address, is_ipv6
from supercharger.model.events import BfdEvent, BfdState

log = logging.getLogger(__name__)

_MISSED_HEARTBEATS = 10
_STEADY = 10.0
"""A process that has lived for this many seconds is restarted at once."""
_FIRST_BACK_OFF, _LONGEST_BACK_OFF = 0.1, 5.0
_TIME_TO_LEAVE = 2.0
_POLL = 0.005


class BfdMonitor:
    """Runs a session to each neighbour, from `address` or `address6`. Both sides listen on `port`.

    When it ends, however that comes about, the neighbours are asked to keep their sessions up for
    `pause_s`, and the next monitor resumes them. With 0 they are sent AdminDown.
    """

    def __init__(
        self,
        address: Address,
        sessions: Mapping[Address, Bfd],
        listener: Callable[[BfdEvent], None],
        port: int = 3784,
        pause_s: int = 120,
        address6: Address | None = None,
    ) -> None:
        self.pid: int | None = None
        """The BFD process, while there is one."""
        self._addresses = {
            family_of(each): each for each in (address, address6) if each is not None
        }
        self._listener = listener
        self._port = port
        self.pause_s = pause_s
        """A change takes effect with the next `set_sessions`."""
        self._channel: socket.socket | None = None
        self._up: dict[Address, bytes] = {}
        """The farewell of each session that is up."""
        self._missed = 0
        self.set_sessions(sessions)

    def set_sessions(self, sessions: Mapping[Address, Bfd]) -> None:
        """Sessions that stay are not disturbed. Those that go end with no further event."""
        if len(sessions) > channel.MAX_SESSIONS:
            raise InputError(
                f"{len(sessions)} neighbours use BFD, and at most {channel.MAX_SESSIONS} may."
            )
        self._sessions = {
            neighbour: Timers(bfd.interval_ms * 1000, bfd.multiplier, self.pause_s)
            for neighbour, bfd in sessions.items()
        }
        self._up = {key: value for key, value in self._up.items() if key in self._sessions}
        self._configured = False
        self._configure()

    async def run(self) -> None:
        """Run until cancelled."""
        clock = asyncio.get_running_loop().time
        back_off = 0.0
        with ExitStack() as stack:
            # Bound here, the ports stay ours from one process to the next.
            receivers = [stack.enter_context(await self._bind(a)) for a in self._addresses.values()]
            while True:
                started = clock()
                status = await self._run_process(receivers)
                log.warning("the BFD process ended with status %d; starting another", status)
                for neighbour in sorted(self._up):
                    self._deliver(BfdEvent(neighbour, BfdState.ADMIN_DOWN))
                if clock() - started > _STEADY:
                    back_off = 0.0
                await asyncio.sleep(back_off)
                back_off = min(max(2 * back_off, _FIRST_BACK_OFF), _LONGEST_BACK_OFF)

    async def _bind(self, address: Address) -> socket.socket:
        """The process of a controller that was killed just now may still be saying farewell.

        And a new IPv6 address cannot be bound until duplicate address detection has passed it.
        """
        passing = errno.EADDRINUSE, errno.EADDRNOTAVAIL if is_ipv6(address) else None
        tries = round(_TIME_TO_LEAVE / _POLL)
        while True:
            try:
                return sockets.open_receiver(address, self._port)
            except OSError as error:
                if error.errno not in passing or not (tries := tries - 1):
                    raise RunError(
                        f"BFD cannot listen on {format_address(address)}, UDP port {self._port}: "
                        f"{error.strerror}. The address must be this machine's, with no other "
                        "BFD daemon."
                    ) from None
            await asyncio.sleep(_POLL)

    async def _run_process(self, receivers: list[socket.socket]) -> int:
        loop = asyncio.get_running_loop()
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK)
        with theirs:
            passed = (theirs.fileno(), *(receiver.fileno() for receiver in receivers))
            command = [sys.executable, "-P", "-m", "supercharger.bfd.process"]
            try:
                process = subprocess.Popen(
                    [*command, *map(str, (*passed, os.getpid()))],
                    pass_fds=passed,
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    start_new_session=True,  # Ctrl-C and Ctrl-Z are for the daemon.
                )
            except OSError as error:
                ours.close()
                raise RunError(f"cannot start the BFD process: {error.strerror}") from None
        ended: asyncio.Future[None] = loop.create_future()
        self.pid, self._channel, self._configured, self._missed = process.pid, ours, False, 0
        # A callback, where a stream would cost a failure two more turns of a busy event loop.
        loop.add_reader(ours, self._read, ours, ended)
        try:
            while not ended.done():
                self._configure()
                # Counted in turns and not in seconds, so that our own stall is not held against it.
                self._missed += 1
                if self._missed > _MISSED_HEARTBEATS:
                    process.kill()
                await asyncio.wait([ended], timeout=channel.HEARTBEAT_INTERVAL)
            ended.result()
            self._apologise()
        finally:
            loop.remove_reader(ours)
            self.pid = self._channel = None
            ours.close()
            await _reap(process)
        return process.returncode

    def _configure(self) -> None:
        if self._channel and not self._configured:
            with suppress(OSError):  # Tried again at the next heartbeat.
                self._channel.send(channel.encode_sessions(self._sessions))
                self._configured = True

    def _read(self, source: socket.socket, ended: asyncio.Future[None]) -> None:
        while not ended.done():
            try:
                message = source.recv(channel.LARGEST)
            except BlockingIOError:
                return
            except ConnectionError:
                message = b""
            self._missed = 0
            if not message:
                ended.set_result(None)
            elif message != channel.HEARTBEAT:
                try:
                    self._deliver(*channel.decode_event(message))
                except Exception as error:  # The event loop would only log it.
                    ended.set_exception(error)

    def _deliver(self, event: BfdEvent, farewell: bytes = b"") -> None:
        if event.neighbour not in self._sessions:
            return
        if event.state is BfdState.UP:
            self._up[event.neighbour] = farewell
        elif event.state is not BfdState.QUIET:
            self._up.pop(event.neighbour, None)
        self._listener(event)

    def _apologise(self) -> None:
        """Say farewell for a process that died, before the neighbours time out and drop BGP."""
        for neighbour, farewell in self._up.items():
            host = self._addresses[family_of(neighbour)]
            with suppress(OSError), sockets.open_sender(host, neighbour) as sender:
                for _ in range(FAREWELLS):
                    sender.sendto(farewell, (format_address(neighbour), self._port))


async def _reap(process: subprocess.Popen[bytes]) -> None:
    """Wait for a process whose channel is closed, which makes it say farewell and leave."""
    try:
        with suppress(TimeoutError):
            async with asyncio.timeout(_TIME_TO_LEAVE):
                while process.poll() is None:
                    await asyncio.sleep(_POLL)
    finally:
        process.kill()
        process.wait()
