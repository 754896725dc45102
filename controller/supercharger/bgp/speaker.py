"""The built-in speaker: quick enough to give a router a full table."""

import asyncio
import contextlib
import functools
import logging
import math
import os
import socket
from collections.abc import Iterable, Sequence

from supercharger.bgp.base import Listener, Local, Remote
from supercharger.bgp.connection import Connection, State
from supercharger.bgp.messages import CEASE, COLLISION, SHUTDOWN, Notification, Open
from supercharger.bgp.pacing import Backoff, encode_updates
from supercharger.bgp.updates import END_OF_RIB, UpdateEncoder
from supercharger.errors import RunError
from supercharger.model import (
    Address,
    Loss,
    SessionDown,
    SessionUp,
    Update,
    format_address,
    parse_address,
)

log = logging.getLogger(__name__)

_CONNECT_TIMEOUT_S = 4
_FAREWELL_S = 0.5
_REJECTED = 5


class _Neighbour:
    """Dials one neighbour, and chooses among its connections."""

    def __init__(self, local: Local, remote: Remote, listener: Listener) -> None:
        self.local = local
        self.remote = remote
        self.listener = listener
        self.session: Connection | None = None
        self.encoder = UpdateEncoder()
        self.connections: list[Connection] = []
        self.closing: list[Connection] = []
        self.idle_until = 0.0
        self._name = format_address(remote.address)
        self._backoff = Backoff()
        self._unconnected = asyncio.Event()
        self._up_since = 0.0
        self._last_failure = ""

    @property
    def idle(self) -> bool:
        return asyncio.get_running_loop().time() < self.idle_until

    async def dial(self) -> None:
        while True:
            if not self.connections and not self.idle:
                try:
                    async with asyncio.timeout(_CONNECT_TIMEOUT_S):
                        await asyncio.get_running_loop().create_connection(
                            lambda: Connection(self, outgoing=True),
                            self._name,
                            self.remote.port,
                            local_addr=(format_address(self.local.address), 0),
                        )
                except OSError as error:
                    self._failed(_cause(error), logging.INFO)
            while self.connections:
                self._unconnected.clear()
                await self._unconnected.wait()
            await asyncio.sleep(0.25 if self.idle else self._backoff.next_delay_s())

    def connected(self, connection: Connection) -> None:
        self.connections.append(connection)
        if self.idle:
            connection.close(Notification(CEASE, _REJECTED))
        elif self.session:
            connection.close(Notification(CEASE, COLLISION))
            # If the neighbour has restarted, its kernel answers this by resetting the old session.
            self.session.send_keepalive()
        else:
            for other in self.connections[:-1]:
                if other.outgoing == connection.outgoing:
                    other.close(Notification(CEASE, COLLISION))

    def opened(self, connection: Connection, theirs: Open) -> None:
        """Of two connections, keep the one that the higher identifier dialled (RFC 6286)."""
        if len(self.connections) > 1:
            we_win = (self.local.address, self.local.asn) > (theirs.router_id, theirs.asn)
            for loser in [each for each in self.connections if each.outgoing != we_win]:
                loser.close(Notification(CEASE, COLLISION))

    def established(self, connection: Connection, theirs: Open) -> None:
        self.session = connection
        self.encoder = UpdateEncoder(theirs.four_byte_as)
        self._up_since = asyncio.get_running_loop().time()
        self._last_failure = ""
        for other in [each for each in self.connections if each.state is not State.ESTABLISHED]:
            other.close(Notification(CEASE, COLLISION))
        self.listener(SessionUp(self.remote.address, theirs.router_id))

    def closed(self, connection: Connection, reason: str, loss: Loss) -> None:
        loop = asyncio.get_running_loop()
        self.connections.remove(connection)
        self.closing = [each for each in (*self.closing, connection) if not each.released.is_set()]
        self._unconnected.set()
        if connection is self.session:
            self.session = None
            self._backoff.ended(loop.time() - self._up_since)
            # Deferred, because the listener itself may be what called `reset`.
            loop.call_soon(self.listener, SessionDown(self.remote.address, reason, loss))
        elif not self.connections and not self.idle:
            self._failed(reason, logging.WARNING if loss is Loss.CLOSED else logging.INFO)

    def cease(self, subcode: int, idle_s: float) -> None:
        self.idle_until = max(self.idle_until, asyncio.get_running_loop().time() + idle_s)
        for connection in list(self.connections):
            connection.close(Notification(CEASE, subcode))

    def _failed(self, reason: str, level: int) -> None:
        if reason != self._last_failure and not self.session:
            self._last_failure = reason
            log.log(level, "no BGP session with %s: %s", self._name, reason)


def _cause(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno else "no answer"


class BuiltinSpeaker:
    """A `Speaker` on the caller's event loop. It dials every remote, and may also accept them."""

    def __init__(
        self, local: Local, remotes: Sequence[Remote], listener: Listener, listen: bool = True
    ) -> None:
        self._local = local
        self._listener = listener
        self._listen = listen
        self._neighbours = {each.address: _Neighbour(local, each, listener) for each in remotes}

    async def run(self) -> None:
        with contextlib.ExitStack() as stack:
            server = stack.enter_context(self._bind()) if self._listen else None
            try:
                async with asyncio.TaskGroup() as tasks:
                    if server:
                        tasks.create_task(self._accept(server))
                    for neighbour in self._neighbours.values():
                        tasks.create_task(neighbour.dial())
                    await asyncio.Future()
            finally:
                await self._shut_down()

    def send(self, updates: Iterable[Update]) -> None:
        for address, data in encode_updates(updates, self._encoder, self._listener).items():
            if session := self._neighbours[address].session:
                session.write(data)

    def send_end_of_rib(self, neighbour: Address) -> None:
        if session := self._neighbours[neighbour].session:
            session.write(END_OF_RIB)

    def ready(self, neighbour: Address) -> bool:
        session = self._neighbours[neighbour].session
        return session is not None and session.ready

    def reset(self, neighbour: Address, subcode: int, idle_s: float = 0) -> None:
        self._neighbours[neighbour].cease(subcode, idle_s)

    def _encoder(self, address: Address) -> UpdateEncoder | None:
        neighbour = self._neighbours[address]
        return neighbour.encoder if neighbour.session else None

    def _bind(self) -> socket.socket:
        host, port = format_address(self._local.address), self._local.port
        try:
            server = socket.create_server((host, port))
        except OSError as error:
            raise RunError(f"cannot listen for BGP on {host}:{port}: {_cause(error)}") from None
        server.setblocking(False)
        return server

    async def _accept(self, server: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        while True:
            try:
                client, (host, _) = await loop.sock_accept(server)
            except OSError as error:
                log.warning("cannot accept a BGP connection: %s", _cause(error))
                await asyncio.sleep(1)
                continue
            if neighbour := self._neighbours.get(parse_address(host)):
                factory = functools.partial(Connection, neighbour, outgoing=False)
                await loop.connect_accepted_socket(factory, client)
            else:
                log.debug("refused a BGP connection from %s, which is not a neighbour here", host)
                client.close()
                await asyncio.sleep(0)

    async def _shut_down(self) -> None:
        for neighbour in self._neighbours.values():
            # Our own exit is no news about the neighbour.
            neighbour.listener = lambda event: None
            neighbour.cease(SHUTDOWN, math.inf)
        closing = [each for neighbour in self._neighbours.values() for each in neighbour.closing]
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_FAREWELL_S):
                    for connection in closing:
                        await connection.released.wait()
        finally:
            for connection in closing:
                connection.abort()
