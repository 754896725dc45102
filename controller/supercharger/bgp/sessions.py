"""What the speakers have in common: a session with each neighbour, kept up."""

import asyncio
import contextlib
import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import TypeAlias

from supercharger.bgp.connection import Connection, State
from supercharger.bgp.interface import Listener, Local, Remote
from supercharger.bgp.pacing import Backoff
from supercharger.bgp.status import History, SessionStatus
from supercharger.bgp.tcp import describe_error, describe_silence
from supercharger.bgp.wire import messages
from supercharger.bgp.wire.messages import CEASE, Notification, Open, Restart
from supercharger.bgp.wire.updates import ENDS_OF_RIB, UpdateEncoder
from supercharger.model.addresses import Address, Family, family_of, format_address
from supercharger.model.events import BgpEvent, Cease, Loss, SessionDown, SessionUp, Update, named

log = logging.getLogger(__name__)

_FAREWELL_S = 0.5
_MAX_CLOSING = 8
"""Connections of one neighbour that may wait for its end to close."""

_Connect: TypeAlias = Callable[["Neighbour"], Awaitable[None]]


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
        self.had_end_of_rib = False
        self.history = History()
        self._may_restart = False
        self._unreported: SessionDown | None = None
        self._name = format_address(remote.address)
        self._backoff = Backoff()
        self._unconnected = asyncio.Event()
        self._up_since = 0.0
        self._last_failure = ""

    @property
    def idle(self) -> bool:
        return time.monotonic() < self.idle_until

    @property
    def closing_now(self) -> bool:
        return not all(each.released.is_set() for each in self.closing)

    def status(self) -> SessionStatus:
        now, shut = time.monotonic(), self.idle_until == math.inf
        return {
            "since_s": round(now - self.history.changed_at, 1),
            "established": self.history.established,
            "shut": shut,
            "idle_s": round(self.idle_until - now, 1) if self.idle and not shut else None,
            "last_attempt": None if self.session or self.idle else self._last_failure or None,
            "errors": list(self.history.errors),
            "negotiated": self.session.negotiated() if self.session else None,
        }

    def restart(self) -> Restart:
        """What our next OPEN says."""
        preserved = bool(self.remote.restart_time_s) and self.local.preserved()
        return Restart(self.remote.restart_time_s, preserved and not self.had_end_of_rib, preserved)

    async def dial(self, connect: _Connect) -> None:
        while True:
            if not self.connections and not self.idle:
                try:
                    await connect(self)
                except TimeoutError:
                    self._failed(describe_silence(self.remote), logging.INFO)
                except OSError as error:
                    self._failed(describe_error(error), logging.INFO)
            while self.connections:
                self._unconnected.clear()
                await self._unconnected.wait()
            await asyncio.sleep(0.25 if self.idle else self._backoff.next_delay_s())

    def connected(self, connection: Connection) -> None:
        self.connections.append(connection)
        if self.idle:
            connection.close(Notification(CEASE, Cease.REJECTED))
        elif self.session and (connection.outgoing or not self._may_restart):
            connection.close(Notification(CEASE, Cease.COLLISION))
            # If the neighbour has restarted, its kernel answers this by resetting the old session.
            self.session.send_keepalive()
        else:
            for other in self.connections[:-1]:
                if other.outgoing == connection.outgoing and other is not self.session:
                    other.close(Notification(CEASE, Cease.COLLISION))

    def opened(self, connection: Connection, theirs: Open) -> None:
        """Of two connections, keep the one that the higher identifier dialled (RFC 6286)."""
        if self.session:
            # Its old connection may never be reset: that packet would lack the MD5 or the TTL.
            self.session.drop("the neighbour has restarted")
        if len(self.connections) > 1:
            we_win = (self.local.identifier, self.local.asn) > (theirs.router_id, theirs.asn)
            for loser in [each for each in self.connections if each.outgoing != we_win]:
                loser.close(Notification(CEASE, Cease.COLLISION))

    def established(self, connection: Connection, theirs: Open) -> None:
        self._report_loss()
        self.session = connection
        self.history.began()
        self._may_restart = any(theirs.restart_of(each).time_s for each in connection.families)
        self.encoder = UpdateEncoder(theirs.four_byte_as, connection.extended_next_hop)
        self._up_since = asyncio.get_running_loop().time()
        self._last_failure = ""
        for other in [each for each in self.connections if each.state is not State.ESTABLISHED]:
            other.close(Notification(CEASE, Cease.COLLISION))
        refused = tuple(each for each in self.remote.families if each not in connection.families)
        for family in connection.families:
            self.listener(
                SessionUp(
                    self.remote.address,
                    theirs.router_id,
                    theirs.restart_of(family).time_s,
                    theirs.sends_end_of_rib,
                    theirs.restart_of(family).forwarding,
                    add_path=connection.add_path,
                    family=named(family, self.remote.address),
                    refused=refused,
                    refuses_ipv6_next_hops=(
                        self.remote.extended_next_hop and not connection.extended_next_hop
                    ),
                )
            )

    def closed(self, connection: Connection, reason: str, loss: Loss) -> None:
        loop = asyncio.get_running_loop()
        self.connections.remove(connection)
        self.closing = [each for each in (*self.closing, connection) if not each.released.is_set()]
        while len(self.closing) > _MAX_CLOSING:
            self.closing.pop(0).abort()
        self._unconnected.set()
        if connection is self.session:
            self.session = None
            self.history.ended(reason)
            self._backoff.ended(loop.time() - self._up_since)
            # Deferred, because the listener itself may be what called `reset`.
            self._unreported = SessionDown(self.remote.address, reason, loss)
            loop.call_soon(self._report_loss)
        elif not self.connections and not self.idle:
            self._failed(reason, logging.WARNING if loss is Loss.CLOSED else logging.INFO)

    def cease(self, subcode: int, idle_s: float) -> None:
        self.idle_until = max(self.idle_until, time.monotonic() + idle_s)
        for connection in list(self.connections):
            connection.close(Notification(CEASE, subcode))

    def report(self, event: BgpEvent) -> None:
        """For deferred calls, which must not outlast `silence`."""
        self.listener(event)

    def silence(self) -> None:
        """Our own leaving is no news about the neighbour."""
        self.listener = lambda event: None

    def _report_loss(self) -> None:
        event, self._unreported = self._unreported, None
        if event:
            self.listener(event)

    def _failed(self, reason: str, level: int) -> None:
        if not self.session:
            self.history.failed(reason)
        if reason != self._last_failure and not self.session:
            self._last_failure = reason
            log.log(level, "no BGP session with %s: %s", self._name, reason)


class Speaker(ABC):
    """Keeps sessions up and carries routes. It holds no table and changes no attribute.

    After each `SessionUp` the caller sends that neighbour its routes from the start.
    """

    def __init__(self, local: Local, remotes: Sequence[Remote], listener: Listener) -> None:
        self._local = local
        self._listener = listener
        self._neighbours = {each.address: Neighbour(local, each, listener) for each in remotes}
        self._replaced: list[Neighbour] = []
        self._changed = asyncio.Event()
        self._quietly = False

    @abstractmethod
    async def run(self) -> None:
        """Serve until cancelled, and leave no process, socket or file behind."""

    def send(self, updates: Iterable[Update]) -> None:
        """Queue updates, in order. Those for a session that is down are dropped."""
        batches: dict[Connection, list[bytes]] = {}
        for update in updates:
            neighbour = self._neighbours.get(update.neighbour)
            if neighbour and neighbour.session:
                encoded, report = neighbour.encoder.encode(update)
                batches.setdefault(neighbour.session, []).extend(encoded)
                if report:
                    asyncio.get_running_loop().call_soon(neighbour.report, report)
        for session, batch in batches.items():
            session.write(b"".join(batch))
            session.sent[messages.UPDATE] += len(batch)

    def send_end_of_rib(self, neighbour: Address, family: Family | None = None) -> None:
        if (known := self._neighbours.get(neighbour)) and known.session:
            known.session.write(ENDS_OF_RIB[family or family_of(neighbour)])
            known.session.sent[messages.UPDATE] += 1
            known.had_end_of_rib = True

    def ready(self, neighbour: Address) -> bool:
        """Whether the session is up and its queue is short enough to take more."""
        known = self._neighbours.get(neighbour)
        return bool(known and known.session and known.session.ready)

    def reset(self, neighbour: Address, subcode: int, idle_s: float = 0) -> None:
        """End the session with a Cease (RFC 4486), and keep it down for `idle_s`."""
        if known := self._neighbours.get(neighbour):
            known.cease(subcode, idle_s)

    def resume(self, neighbour: Address) -> None:
        """Stop keeping the session down."""
        if known := self._neighbours.get(neighbour):
            known.idle_until = 0

    def ask_for_routes(self, neighbour: Address, family: Family) -> bool:
        """Send a ROUTE-REFRESH (RFC 2918). False if the session cannot carry one."""
        known = self._neighbours.get(neighbour)
        session = known.session if known else None
        if not (session and family in session.families):
            return False
        if able := messages.CAN_REFRESH in session.capabilities:
            session.ask_for_routes(family)
            session.sent[messages.ROUTE_REFRESH] += 1
        return able

    def status(self, neighbour: Address) -> SessionStatus | None:
        known = self._neighbours.get(neighbour)
        return known.status() if known else None

    def set_remotes(self, remotes: Iterable[Remote]) -> None:
        """Replace the neighbours. Those that stay as they are keep their sessions.

        One that goes gets a Cease and makes no further event. One that changes gets a Cease too,
        which is reported as `SessionDown`, and is dialled again.
        """
        before, self._neighbours = self._neighbours, {}
        for remote in remotes:
            neighbour = old = before.get(remote.address)
            if neighbour is None or neighbour.remote != remote:
                neighbour = Neighbour(self._local, remote, self._listener)
                if old:
                    neighbour.idle_until, neighbour.history = old.idle_until, old.history
                    neighbour.had_end_of_rib = old.had_end_of_rib
            self._neighbours[remote.address] = neighbour
        self._replaced = [each for each in self._replaced if each.closing_now]
        for address, old in before.items():
            if self._neighbours.get(address) is not old:
                stays = address in self._neighbours
                old.cease(Cease.RECONFIGURED if stays else Cease.DECONFIGURED, math.inf)
                self._replaced.append(old)
        for old in self._replaced:
            if old.remote.address not in self._neighbours:
                old.silence()
        self._changed.set()

    def leave_quietly(self) -> None:
        """When cancelled, close without a NOTIFICATION, so that neighbours keep our routes."""
        self._quietly = True

    async def _dial_all(self, connect: _Connect) -> None:
        dialling: dict[Neighbour, asyncio.Task[None]] = {}
        async with asyncio.TaskGroup() as tasks:
            while True:
                self._changed.clear()
                for neighbour in dialling.keys() - self._neighbours.values():
                    dialling.pop(neighbour).cancel()
                for neighbour in self._neighbours.values():
                    if neighbour not in dialling:
                        dialling[neighbour] = tasks.create_task(neighbour.dial(connect))
                await self._changed.wait()

    async def _shut_down(self) -> None:
        everyone = [*self._neighbours.values(), *self._replaced]
        for neighbour in everyone:
            neighbour.silence()
            if self._quietly:
                neighbour.idle_until = math.inf
                for connection in list(neighbour.connections):
                    connection.drop("we are restarting")
            neighbour.cease(Cease.SHUTDOWN, math.inf)
        closing = [each for neighbour in everyone for each in neighbour.closing]
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_FAREWELL_S):
                    for connection in closing:
                        await connection.released.wait()
        finally:
            for connection in closing:
                connection.abort()
