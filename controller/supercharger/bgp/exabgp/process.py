"""ExaBGP's reactor, with the relay in place of its text API. The controller runs this module.

ExaBGP keeps the sockets, the state machine, OPEN and the timers. UPDATEs pass through it as they
are: its API could neither carry every attribute unchanged nor follow RFC 7606 (docs/bgp.md).
"""

# mypy: disable-error-code="misc"
# ExaBGP has no type annotations, so each of its classes is Any to derive from.

import contextlib
import functools
import math
import os
import resource
import select
import socket
import sys
import time
from collections.abc import Iterator
from typing import Any

import exabgp.reactor.protocol
from exabgp.bgp.message import Notify
from exabgp.bgp.message.open.capability import Capabilities, Capability
from exabgp.bgp.message.open.capability.refresh import RouteRefresh
from exabgp.configuration.configuration import Configuration
from exabgp.environment import getenv
from exabgp.logger import log
from exabgp.reactor.loop import Reactor
from exabgp.reactor.network.error import NetworkError, NotConnected
from exabgp.reactor.network.outgoing import Outgoing
from exabgp.reactor.peer import ACTION, Peer
from exabgp.reactor.protocol import Protocol

from supercharger.bgp import messages, tcp
from supercharger.bgp.base import Remote
from supercharger.bgp.exabgp import relay
from supercharger.bgp.exabgp.outbox import Outbox
from supercharger.bgp.messages import HEADER_SIZE, Notification, ProtocolError, Restart
from supercharger.model import Loss, format_address

_NICENESS = 10
_IDLE_MS = 25


def _configuration(attempt: relay.Attempt) -> str:
    """ExaBGP's config. Only numbers and addresses go into it."""
    remote = attempt.remote
    return f"""neighbor {format_address(remote.address)} {{
    router-id {format_address(attempt.address)};
    local-address {format_address(attempt.address)};
    local-as {attempt.asn:d};
    peer-as {remote.asn:d};
    connect {remote.port:d};
    hold-time {remote.hold_time_s:d};
    adj-rib-in false;
    adj-rib-out false;
    manual-eor true;
    family {{
        ipv4 unicast;
    }}
    capability {{
        extended-message disable;
    }}
}}
"""


@functools.lru_cache(maxsize=1024)
def _parse(text: str) -> Any:
    configuration = Configuration([text], text=True)
    if not configuration.reload():
        raise ValueError(str(configuration.error))
    (neighbor,) = configuration.neighbors.values()
    return neighbor


class _Graceful(Capability):
    ID = Capability.CODE.GRACEFUL_RESTART

    def __init__(self, restart: Restart) -> None:
        self._restart = restart

    def extract(self) -> list[bytes]:
        return [self._restart.encode()]


class _Capabilities(Capabilities):
    """The same as the built-in speaker's, some of which ExaBGP's config cannot express."""

    def _graceful(self, neighbor: Any, restarted: Restart) -> None:
        self[Capability.CODE.GRACEFUL_RESTART] = _Graceful(restarted)

    def _refresh(self, neighbor: Any) -> None:
        self[Capability.CODE.ROUTE_REFRESH] = RouteRefresh()

    def _hostname(self, neighbor: Any) -> None:
        """The machine's name is none of a peer's business."""


def _whole_messages(data: bytes, only: int | None = None) -> int:
    """The size of the run of complete, well-framed messages with which `data` starts."""
    at = 0
    with contextlib.suppress(ProtocolError):
        while len(data) - at >= HEADER_SIZE:
            kind, size = messages.read_header(data, at)
            if at + size > len(data) or only not in (None, kind):
                break
            at += size
    return at


class _Connection(Outgoing):
    """Copies each message that it reads to the controller's stream."""

    stream: Outbox
    outbox: Outbox | None = None

    def __init__(self, attempt: relay.Attempt, afi: Any) -> None:
        self._remote: Remote = attempt.remote
        ends = format_address(self._remote.address), format_address(attempt.address)
        super().__init__(afi, *ends, self._remote.port)

    def establish(self) -> Iterator[bool]:
        """One attempt, where ExaBGP would try again a hundred times a second."""
        if problem := self._setup():
            raise NotConnected(str(problem))
        try:
            tcp.prepare_session(self.io, self._remote)
        except OSError as error:
            raise NotConnected(tcp.describe_error(error)) from None
        if problem := self._connect():
            raise NotConnected(str(problem))
        deadline = time.monotonic() + tcp.CONNECT_TIMEOUT_S
        while not self.writing():
            if time.monotonic() > deadline:
                raise NotConnected(tcp.describe_silence(self._remote))
            yield False
        if code := self.io.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise NotConnected(os.strerror(code))
        self.outbox = Outbox(self.io.dup())

    def writer(self, data: bytes) -> Iterator[bool]:
        """One queue for ExaBGP's messages and ours, so that neither splits the other's."""
        assert self.outbox
        self.outbox.write(data)
        yield True

    def reader(self) -> Iterator[tuple[int, int, bytes, bytes, Any]]:
        while self.stream.full:
            yield 0, 0, b"", b"", None
        for size, kind, header, body, error in super().reader():
            if header:
                try:
                    messages.read_header(header)
                except ProtocolError as bad:
                    raise Notify(*bad.notification) from None
            if size and not error:
                self.stream.write(header + body + self._following_updates(kind))
            yield size, kind, header, body, error

    def _following_updates(self, kind: int) -> bytes:
        """A turn of the reactor for each UPDATE would be most of the cost of a table."""
        if kind == messages.UPDATE:
            with contextlib.suppress(OSError):
                waiting = self.io.recv(tcp.QUEUE_LIMIT, socket.MSG_PEEK)
                if size := _whole_messages(waiting, only=messages.UPDATE):
                    return bytes(self.io.recv(size))
        return b""


class _Peer(Peer):
    """One attempt at a session, which lasts while the controller has its stream open."""

    generator: Any
    proto: Any

    def __init__(self, attempt: relay.Attempt, stream: Outbox, reactor: Reactor) -> None:
        super().__init__(_parse(_configuration(attempt)), reactor)
        self.stream: Outbox | None = stream
        self._attempt = attempt
        self._restarted = attempt.restart  # ExaBGP hands this on to the capabilities.
        self._unsent = b""

    @property
    def wire(self) -> Outbox | None:
        outbox: Outbox | None = self.proto and self.proto.connection.outbox
        return outbox

    def run(self) -> Any:
        if self.stream is None:
            return ACTION.CLOSE
        if self.stream.full and self.recv_timer:
            # It is we who are not reading, so the silence is not the neighbour's.
            self.recv_timer.last_read = int(time.time())
        return super().run()

    def interests(self) -> Iterator[tuple[socket.socket, int]]:
        if self.stream:
            wire = self.wire
            yield self.stream.socket, self.stream.events(read=not (wire and wire.full))
            if wire and (events := wire.events(read=not self.stream.full)):
                yield wire.socket, events

    def pump(self, ready: dict[int, int]) -> None:
        """Move what the controller has written on to the neighbour."""
        if self.stream is None:
            return
        self.stream.flush()
        if wire := self.wire:
            wire.flush()
        if ready.get(self.stream.socket.fileno(), 0) & ~select.POLLOUT:
            data = self.stream.read()
            if data is None:
                self._reset()
            elif wire:
                data = self._unsent + data
                size = _whole_messages(data)
                wire.write(data[:size])
                self._unsent = data[size:]

    def _connect(self) -> Iterator[Any]:
        connection = _Connection(self._attempt, self.neighbor["peer-address"].afi)
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(connection.close)
            for _ in connection.establish():
                yield ACTION.LATER
            on_failure.pop_all()
        assert self.stream
        connection.stream = self.stream
        self.proto = Protocol(self).accept(connection)

    def _read_ka(self) -> Iterator[Any]:
        """ExaBGP would spin until the KEEPALIVE comes."""
        for _ in super()._read_ka():
            yield ACTION.LATER

    def _close(self, message: str = "", error: Any = "") -> None:
        wire = self.wire
        if wire:
            self.reactor.closing[wire] = time.monotonic() + tcp.LINGER_S
        if self.stream:
            self.stream.write(relay.encode_end(*_explain(error, wire)))
            self.reactor.closing[self.stream] = math.inf
            self.stream = None
        super()._close(message, error)


def _explain(error: object, wire: Outbox | None) -> tuple[str, Loss]:
    """A NOTIFICATION that was received is not here: the controller has read it for itself."""
    if isinstance(error, Notify):
        sent = Notification(error.code, error.subcode)
        words = error.data.decode("ascii", errors="replace")
        cause = f": {words}" if words.isprintable() and " " in words else ""
        return f"sent {sent}{cause}", sent.loss
    if isinstance(error, NetworkError):
        if wire is None:
            return str(error), Loss.SILENT
        return tcp.describe_loss(wire.error or error.__context__)
    return "ExaBGP gave up the session", Loss.LOCAL


class _Reactor(Reactor):
    def __init__(self, control: socket.socket) -> None:
        super().__init__(Configuration([""], text=True))
        self.closing: dict[Outbox, float] = {}
        self._control = control
        self._controller = os.getppid()
        self._next_beat = 0.0
        self._drop_privileges = self.daemon.drop_privileges
        self.daemon.drop_privileges = self._try_to_drop_privileges

    def reload(self) -> bool:
        """There is no config but the attempts."""
        return True

    def _try_to_drop_privileges(self) -> bool:
        """A user namespace may have no `nobody` to become, and there root is not really root."""
        with contextlib.suppress(OSError):
            os.setgroups([])
        self._drop_privileges()
        return True

    def _wait_for_io(self, sleeptime: int) -> tuple[()]:
        poll = select.poll()
        poll.register(self._control, select.POLLIN)
        for peer in self._peers.values():
            for sock, events in peer.interests():
                poll.register(sock, events)
        for outbox in self.closing:
            poll.register(outbox.socket, outbox.events(read=True))
        ready = dict(poll.poll(_IDLE_MS if sleeptime else 0))

        for peer in self._peers.values():
            peer.pump(ready)
        self.closing = {box: until for box, until in self.closing.items() if box.linger(until)}
        try:
            self._serve_controller(self._control.fileno() in ready)
        except ConnectionError:
            os._exit(0)
        return ()

    def _serve_controller(self, readable: bool) -> None:
        """Raises ConnectionError once the controller is gone."""
        if readable:
            request, streams, _, _ = socket.recv_fds(self._control, messages.MAX_SIZE, 1)
            if not request:
                raise ConnectionError
            for stream in streams:
                outbox = Outbox(socket.socket(fileno=stream))
                peer = _Peer(relay.Attempt.decode(request), outbox, self)
                self.register_peer(id(peer), peer)
        if time.monotonic() > self._next_beat:
            self._next_beat = time.monotonic() + relay.HEARTBEAT_S / 2
            # A child that the controller forked may keep the control socket open after it.
            if os.getppid() != self._controller:
                raise ConnectionError
            with contextlib.suppress(BlockingIOError):
                self._control.send(b".", socket.MSG_DONTWAIT)


def main() -> None:
    log.init(getenv())
    exabgp.reactor.protocol.Capabilities = _Capabilities
    control = socket.socket(fileno=int(sys.argv[1]))
    reactor = _Reactor(control)
    # The usual soft limit would end at some 340 sessions, which is few for an exchange.
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    os.nice(_NICENESS)
    sys.exit(reactor.run())


if __name__ == "__main__":
    main()
