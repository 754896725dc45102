"""What the two speakers have in common: a session with each neighbour, kept up."""

import asyncio
import contextlib
import logging
import math
from collections.abc import Awaitable, Callable, Iterable, Sequence

from supercharger.bgp.base import Listener, Local, Remote
from supercharger.bgp.connection import Connection, State
from supercharger.bgp.messages import CEASE, COLLISION, SHUTDOWN, Notification, Open
from supercharger.bgp.pacing import Backoff
from supercharger.bgp.tcp import describe_error
from supercharger.bgp.updates import END_OF_RIB, UpdateEncoder
from supercharger.model import Address, Loss, SessionDown, SessionUp, Update, format_address

log = logging.getLogger(__name__)

_FAREWELL_S = 0.5
_REJECTED = 5


class Neighbour:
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

    async def dial(self, connect: Callable[["Neighbour"], Awaitable[None]]) -> None:
        while True:
            if not self.connections and not self.idle:
                try:
                    await connect(self)
                except OSError as error:
                    self._failed(describe_error(error), logging.INFO)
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


class Sessions:
    """All of a `Speaker` but `run`, which makes the connections."""

    def __init__(self, local: Local, remotes: Sequence[Remote], listener: Listener) -> None:
        self._local = local
        self._neighbours = {each.address: Neighbour(local, each, listener) for each in remotes}

    def send(self, updates: Iterable[Update]) -> None:
        batches: dict[Connection, list[bytes]] = {}
        for update in updates:
            neighbour = self._neighbours[update.neighbour]
            if neighbour.session:
                messages, report = neighbour.encoder.encode(update)
                batches.setdefault(neighbour.session, []).extend(messages)
                if report:
                    asyncio.get_running_loop().call_soon(neighbour.listener, report)
        for session, batch in batches.items():
            session.write(b"".join(batch))

    def send_end_of_rib(self, neighbour: Address) -> None:
        if session := self._neighbours[neighbour].session:
            session.write(END_OF_RIB)

    def ready(self, neighbour: Address) -> bool:
        session = self._neighbours[neighbour].session
        return session is not None and session.ready

    def reset(self, neighbour: Address, subcode: int, idle_s: float = 0) -> None:
        self._neighbours[neighbour].cease(subcode, idle_s)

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
