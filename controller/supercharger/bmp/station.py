"""The monitoring station: takes BMP from the configured routers, on the caller's event loop."""

import asyncio
import logging
import socket
from collections.abc import Callable, Iterable
from typing import TypedDict, cast

from supercharger.bgp.interface import Local
from supercharger.bgp.pacing import SlicedReader
from supercharger.bgp.tcp import describe_error
from supercharger.bmp.messages import BmpError
from supercharger.bmp.reports import Reports
from supercharger.errors import RunError
from supercharger.model.addresses import Address, format_address, is_ipv6, parse_address
from supercharger.model.events import BmpEvent, MonitorDown, MonitorUp

log = logging.getLogger(__name__)

STALL_S = 10.0
"""How long a router may leave a message unfinished, or a new connection unused."""

# A station sends nothing, so only the kernel's probes can find that a router has vanished.
_KEEPALIVE = {socket.TCP_KEEPIDLE: 3, socket.TCP_KEEPINTVL: 1, socket.TCP_KEEPCNT: 5}


class StationStatus(TypedDict):
    connected: bool
    post_policy_messages: int
    pre_policy_messages: int
    last_error: str | None
    refused: str | None
    """The last stranger, which is most often a router that calls from another address."""


class _Connection(asyncio.Protocol):
    def __init__(self, router: "_Router", local: Local) -> None:
        self._router = router
        self._busy = local.busy
        self.reports = Reports(router.address, local.asn)
        self._closed = False
        self._cause = "the router closed the connection"
        self._stall: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._reader = SlicedReader(self._transport, self._take, self._ended, self._busy)
        self._expect_more(True)
        self._router.connected(self)

    def data_received(self, data: bytes) -> None:
        self._reader.feed(data)

    def connection_lost(self, exc: Exception | None) -> None:
        if isinstance(exc, OSError):
            self._cause = describe_error(exc)
        self._reader.feed_end()

    def close(self, reason: str) -> None:
        if not self._closed:
            self._closed = True
            self._expect_more(False)
            self._reader.stop()
            self._transport.abort()
            self._router.closed(self, reason)

    def _ended(self) -> None:
        self.close(self._cause)

    def _take(self, data: bytes, at: int) -> int:
        try:
            events, end = self.reports.read(data, at, self._router.needs_routes())
        except BmpError as error:
            self.close(str(error))
            return len(data)
        except Exception:
            # Nothing has been applied yet, so a message that trips us costs only its connection.
            log.exception("failed to read a BMP message")
            self.close("internal error")
            return len(data)
        if end > at:
            self._expect_more(False)
            self._router.speaks(self)
        elif end < len(data) and self._stall is None:
            self._expect_more(True)
        for event in events:
            if not self._closed:
                self._router.listener(event)
        return end

    def _expect_more(self, expected: bool) -> None:
        if self._stall:
            self._stall.cancel()
        self._stall = None
        if expected:
            self._stall = asyncio.get_running_loop().call_later(STALL_S, self._stalled)

    def _stalled(self) -> None:
        if self._reader.busy:
            self._expect_more(True)
        else:
            self.close(f"no whole message came for {STALL_S:.0f} s")


class _Router:
    """It has at most two connections. A new one takes over with its first whole message."""

    def __init__(
        self,
        address: Address,
        listener: Callable[[BmpEvent], None],
        needs_routes: Callable[[], bool],
    ) -> None:
        self.address = address
        self.listener = listener
        self.needs_routes = needs_routes
        self.current: _Connection | None = None
        self.last_error: str | None = None
        self._new: _Connection | None = None
        self._retired = False

    def connected(self, connection: _Connection) -> None:
        if self._new:
            self._new.close("the router has connected again")
        self._new = connection
        if self._retired:
            self.retire()

    def speaks(self, connection: _Connection) -> None:
        if connection is self._new:
            if self.current:
                self.current.close("the router has connected again")
            self.current, self._new = connection, None
            self.listener(MonitorUp(self.address))

    def closed(self, connection: _Connection, reason: str) -> None:
        if connection is self.current:
            self.current = None
            self.listener(MonitorDown(self.address, reason))
        else:
            self._new = None
            if reason != self.last_error and not self._retired:
                log.warning("no BMP from %s: %s", format_address(self.address), reason)
        self.last_error = reason

    def retire(self) -> None:
        """Our own leaving is no news about the router."""
        self._retired = True
        self.listener = lambda event: None
        for connection in self._new, self.current:
            if connection:
                connection.close("it is no longer wanted")


class Station:
    """It listens at `local` only while it has routers, and input waits while `local.busy()`."""

    def __init__(
        self,
        local: Local,
        routers: Iterable[Address],
        listener: Callable[[BmpEvent], None],
        needs_routes: Callable[[], bool] = lambda: True,
    ) -> None:
        """Unless the listener `needs_routes`, they are skipped, so that bad news is read sooner."""
        self._local = local
        self._listener = listener
        self._needs_routes = needs_routes
        self._routers: dict[Address, _Router] = {}
        self._wanted = asyncio.Event()
        self._refused: str | None = None
        self.set_routers(routers)

    def set_routers(self, routers: Iterable[Address]) -> None:
        """One that stays keeps its connection. One that goes makes no further event."""
        before = self._routers
        self._routers = {
            a: before.get(a) or _Router(a, self._listener, self._needs_routes) for a in routers
        }
        for address in before.keys() - self._routers.keys():
            before[address].retire()
        if self._routers:
            self._wanted.set()

    def reset(self, address: Address, reason: str) -> None:
        """Make the router start afresh, which is the only way to ask it for its routes again."""
        if (router := self._routers.get(address)) and router.current:
            # Deferred, because the listener itself may be what called this.
            asyncio.get_running_loop().call_soon(router.current.close, reason)

    def status(self) -> StationStatus:
        """Of all routers together."""
        routers = self._routers.values()
        reports = [each.current.reports for each in routers if each.current]
        return StationStatus(
            connected=bool(reports),
            post_policy_messages=sum(each.post_policy for each in reports),
            pre_policy_messages=sum(each.pre_policy for each in reports),
            last_error=next((each.last_error for each in routers if each.last_error), None),
            refused=self._refused,
        )

    async def run(self) -> None:
        await self._wanted.wait()
        with self._bind() as server:
            try:
                while True:
                    await self._accept(server)
            finally:
                self.set_routers(())

    def _bind(self) -> socket.socket:
        host, port = format_address(self._local.address), self._local.port
        family = socket.AF_INET6 if is_ipv6(self._local.address) else socket.AF_INET
        try:
            server = socket.create_server((host, port), family=family)
        except OSError as error:
            cause = describe_error(error)
            raise RunError(f"cannot listen for BMP on {host}, port {port}: {cause}") from None
        server.setblocking(False)
        # Each connection inherits these.
        server.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in _KEEPALIVE.items():
            server.setsockopt(socket.IPPROTO_TCP, option, value)
        return server

    async def _accept(self, server: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        try:
            client, (host, *_) = await loop.sock_accept(server)
        except OSError as error:
            log.warning("cannot accept a BMP connection: %s", describe_error(error))
            await asyncio.sleep(1)
            return
        address = parse_address(host.partition("%")[0])
        if router := self._routers.get(address):
            await loop.connect_accepted_socket(lambda: _Connection(router, self._local), client)
        else:
            log.debug("refused BMP from %s, which is not a router that sends it here", host)
            self._refused = host
            client.close()
            await asyncio.sleep(0)
