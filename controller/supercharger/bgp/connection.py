"""One connection to a neighbour, from OpenSent on (RFC 4271, section 8)."""

import asyncio
import enum
import logging
import select
from collections import Counter
from typing import Protocol, cast

from supercharger.bgp.interface import Listener, Local, Remote
from supercharger.bgp.pacing import SlicedReader
from supercharger.bgp.status import Negotiated
from supercharger.bgp.tcp import LINGER_S, QUEUE_LIMIT, describe_loss
from supercharger.bgp.wire import messages
from supercharger.bgp.wire.add_path import PathDecoder
from supercharger.bgp.wire.messages import AddPath, Notification, Open, ProtocolError, Restart
from supercharger.bgp.wire.updates import UpdateDecoder
from supercharger.model.addresses import Family, format_address
from supercharger.model.events import BgpEvent, Cease, Ignored, Keepalive, Loss, Refresh, named

log = logging.getLogger(__name__)

OPEN_WAIT_S = 30
_KEEPALIVE = messages.frame(messages.KEEPALIVE)


class State(enum.IntEnum):
    """The values are the subcodes for an unexpected message in that state (RFC 6608)."""

    CLOSED = 0
    OPEN_SENT = 1
    OPEN_CONFIRM = 2
    ESTABLISHED = 3


class Owner(Protocol):
    """The neighbour, which may have two connections until a collision is resolved."""

    local: Local
    remote: Remote
    listener: Listener

    def restart(self) -> Restart: ...

    def connected(self, connection: "Connection") -> None: ...

    def opened(self, connection: "Connection", theirs: Open) -> None: ...

    def established(self, connection: "Connection", theirs: Open) -> None: ...

    def closed(self, connection: "Connection", reason: str, loss: Loss) -> None: ...


class Connection(asyncio.Protocol):
    """Turns what the neighbour says into events. OPEN and the timers are left to a subclass."""

    def __init__(self, owner: Owner, outgoing: bool) -> None:
        self.outgoing = outgoing
        self.state = State.OPEN_SENT
        self._owner = owner
        self._neighbour = owner.remote.address
        local, restart = owner.local, owner.restart()
        self.families = owner.remote.families
        """Those that we offer, and after its OPEN those that both do."""
        self.extended_next_hop = owner.remote.extended_next_hop
        self._ours = Open(
            local.asn,
            owner.remote.hold_time_s,
            local.identifier,
            families=self.families,
            restart=restart,
            restart6=restart,
            extended_next_hop=self.extended_next_hop,
        ).with_role(owner.remote.local_role)
        if owner.remote.add_path:
            codes = frozenset(messages.UNICAST[family] for family in self.families)
            self._ours = self._ours._replace(add_path=AddPath(codes))
        self.add_path = False
        """Whether it sends all its paths, in every family that we asked for."""
        self.capabilities: list[str] = []
        """The neighbour's."""
        self.received, self.sent = Counter[int](), Counter[int]()
        """Messages, by type."""
        self._loop = asyncio.get_running_loop()
        self._error: Exception | None = None
        self.released = asyncio.Event()
        """Set when the socket is gone, which may be a moment after the state is CLOSED."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        busy = self._owner.local.busy
        self._reader = SlicedReader(self._transport, self._take, self._dropped, busy)
        self._owner.connected(self)

    def data_received(self, data: bytes) -> None:
        self._reader.feed(data)

    def eof_received(self) -> bool:
        self._reader.feed_end()
        return False

    def connection_lost(self, exc: Exception | None) -> None:
        self._error = exc
        self._reader.feed_end()
        self.released.set()

    @property
    def ready(self) -> bool:
        transport = self._transport
        return not transport.is_closing() and transport.get_write_buffer_size() < QUEUE_LIMIT

    def write(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(data)

    def send_keepalive(self) -> None:
        self.write(_KEEPALIVE)
        self.sent[messages.KEEPALIVE] += 1

    def ask_for_routes(self, family: Family) -> None:
        self.write(messages.route_refresh(family))

    def negotiated(self) -> Negotiated:
        theirs = self._theirs
        hold_time_s = min(self._ours.hold_time_s, theirs.hold_time_s)
        return {
            "router_id": format_address(theirs.router_id),
            "opened_by": "us" if self.outgoing else "the neighbour",
            "families": [family.value for family in self.families],
            "hold_time_s": hold_time_s,
            "keepalive_s": round(hold_time_s / 3, 1),
            "offered_hold_time_s": theirs.hold_time_s,
            "restart_time_s": max(theirs.restart_of(each).time_s for each in self.families),
            "capabilities": self.capabilities,
            "received": {messages.KINDS[kind]: n for kind, n in sorted(self.received.items())},
            "sent": {messages.KINDS[kind]: n for kind, n in sorted(self.sent.items())},
        }

    def close(self, notification: Notification, cause: str = "") -> None:
        if self.state is not State.CLOSED:
            self.write(notification.encode())
            self._end(f"sent {notification}" + (f": {cause}" if cause else ""), notification.loss)

    def drop(self, reason: str) -> None:
        """Close without a NOTIFICATION, which to the neighbour is a restart."""
        if self.state is not State.CLOSED:
            self._end(reason, Loss.DROPPED)

    def abort(self) -> None:
        if not self.released.is_set():
            self._transport.abort()

    def _dropped(self) -> None:
        self._end(*describe_loss(self._error))

    def _end(self, reason: str, loss: Loss) -> None:
        self.state = State.CLOSED
        self._reader.stop()
        # Closing with input unread sends a reset, which would overtake our NOTIFICATION.
        try:
            self._transport.write_eof()
        except OSError:
            self.abort()
        self._loop.call_later(LINGER_S, self.abort)
        self._owner.closed(self, reason, loss)

    def _take(self, data: bytes, at: int) -> int:
        if len(data) - at < messages.HEADER_SIZE:
            return at
        try:
            kind, size = messages.read_header(data, at)
            if at + size > len(data):
                return at
            self.received[kind] += 1
            self._handle(kind, data[at + messages.HEADER_SIZE : at + size])
            return at + size
        except ProtocolError as error:
            if error.notification.code == messages.UPDATE_ERROR:
                detail = f"{error}: session reset"
                self._owner.listener(Ignored(self._neighbour, "malformed", detail=detail))
            self.close(error.notification, str(error))
        return len(data)

    def _decode(self, body: bytes) -> list[BgpEvent]:
        try:
            return self._decoder.decode(body)
        except ProtocolError:
            raise
        except Exception:
            # Nothing has been applied yet, so a message that trips us costs only its session.
            log.exception("failed to read an UPDATE")
            raise ProtocolError("internal error", messages.CEASE, Cease.OUT_OF_RESOURCES) from None

    def _handle(self, kind: int, body: bytes) -> None:
        established = self.state is State.ESTABLISHED
        if kind == messages.UPDATE and established:
            for event in self._decode(body):
                if self.state is State.ESTABLISHED:
                    self._owner.listener(event)
        elif kind == messages.NOTIFICATION:
            notification = Notification.decode(body)
            self._end(f"received {notification}", notification.loss)
        elif kind == messages.KEEPALIVE and established:
            self._owner.listener(Keepalive(self._neighbour))
        elif kind == messages.ROUTE_REFRESH and established:
            # The third byte tells a request from the marks of RFC 7313.
            if (family := messages.family_in(body)) and family in self.families and not body[2]:
                self._owner.listener(Refresh(self._neighbour, named(family, self._neighbour)))
        elif kind == messages.OPEN and self.state is State.OPEN_SENT:
            theirs = Open.decode(body)
            self.capabilities = messages.capabilities_in(body)
            self._open(theirs)
        elif kind == messages.KEEPALIVE and self.state is State.OPEN_CONFIRM:
            self.state = State.ESTABLISHED
            self._owner.established(self, self._theirs)
        else:
            raise ProtocolError(f"type {kind} in {self.state.name}", messages.FSM_ERROR, self.state)

    def _open(self, theirs: Open) -> None:
        theirs.check(self._ours, self._owner.remote.asn)
        self._owner.opened(self, theirs)
        if self.state is State.CLOSED:
            return
        self.state = State.OPEN_CONFIRM
        theirs.check_role(self._ours, self._owner.remote.strict_role)
        self._theirs = theirs
        internal = theirs.asn == self._ours.asn
        self.families = tuple(family for family in self.families if family in theirs.families)
        # Our offer alone lets it send such routes. Its own says whether we may.
        self._decoder = UpdateDecoder(
            self._neighbour, theirs.four_byte_as, internal, self.families, self.extended_next_hop
        )
        self.extended_next_hop &= theirs.extended_next_hop
        if agreed := self._ours.add_path.receives & theirs.add_path.sends:
            self._decoder = PathDecoder(self._neighbour, theirs.four_byte_as, internal, agreed)
            self.add_path = agreed >= {messages.UNICAST[family] for family in self.families}


class TcpConnection(Connection):
    """A connection on which we speak for ourselves."""

    def __init__(self, owner: Owner, outgoing: bool) -> None:
        super().__init__(owner, outgoing)
        self._hold_time_s = OPEN_WAIT_S
        self._heard_at = self._loop.time()
        self._timers: dict[str, asyncio.TimerHandle] = {}

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket = transport.get_extra_info("socket")
        super().connection_made(transport)
        if self.state is not State.CLOSED:
            self.write(self._ours.encode())
            self.sent[messages.OPEN] += 1
            self._watch()

    def _handle(self, kind: int, body: bytes) -> None:
        self._heard_at = self._loop.time()
        super()._handle(kind, body)

    def _open(self, theirs: Open) -> None:
        super()._open(theirs)
        if self.state is not State.CLOSED:
            self._hold_time_s = min(self._ours.hold_time_s, theirs.hold_time_s)
            self._timers["hold"].cancel()
            self._keep_alive()
            if self._hold_time_s:
                self._watch()

    def _end(self, reason: str, loss: Loss) -> None:
        for timer in self._timers.values():
            timer.cancel()
        super()._end(reason, loss)

    def _keep_alive(self) -> None:
        self.send_keepalive()
        if self._hold_time_s:
            interval_s = self._hold_time_s / 3
            self._timers["keepalive"] = self._loop.call_later(interval_s, self._keep_alive)

    def _watch(self) -> None:
        left_s = self._heard_at + self._hold_time_s - self._loop.time()
        if left_s > 0 or self._input_waits():
            self._timers["hold"] = self._loop.call_later(max(left_s, 0.05), self._watch)
        else:
            self.close(Notification(messages.HOLD_TIMER_EXPIRED))

    def _input_waits(self) -> bool:
        """If so, the silence was ours: the loop was too busy to read."""
        if self._reader.busy or self._transport.is_closing():
            return self._reader.busy
        poll = select.poll()
        poll.register(self._socket.fileno(), select.POLLIN)
        return bool(poll.poll(0))
