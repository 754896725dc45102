"""The built-in speaker, which dials and accepts on the caller's event loop."""

import asyncio
import contextlib
import functools
import logging
import socket
from collections.abc import Iterable, Sequence

from supercharger.bgp import tcp
from supercharger.bgp.connection import TcpConnection
from supercharger.bgp.interface import Listener, Local, Remote
from supercharger.bgp.sessions import Neighbour, Speaker
from supercharger.errors import RunError
from supercharger.model.addresses import Address, Family, family_of, format_address, parse_address

log = logging.getLogger("supercharger.bgp.speaker")


async def connect(neighbour: Neighbour) -> None:
    sock = await tcp.dial(neighbour.local.facing(neighbour.remote.address), neighbour.remote)
    session = functools.partial(TcpConnection, neighbour, outgoing=True)
    await asyncio.get_running_loop().create_connection(session, sock=sock)


class BuiltinSpeaker(Speaker):
    """Dials every remote, and accepts them too."""

    def __init__(self, local: Local, remotes: Sequence[Remote], listener: Listener) -> None:
        super().__init__(local, remotes, listener)
        self._servers: dict[Family, socket.socket] = {}
        self._passwords: dict[Address, str] = {}
        """Those that the listening sockets have."""

    async def run(self) -> None:
        with contextlib.ExitStack() as sockets:
            sockets.callback(self._servers.clear)
            self._listen(sockets)
            try:
                async with asyncio.TaskGroup() as tasks:
                    for server in self._servers.values():
                        tasks.create_task(self._accept(server))
                    await self._dial_all(connect)
            finally:
                self._servers.clear()
                await self._shut_down()

    def set_remotes(self, remotes: Iterable[Remote]) -> None:
        super().set_remotes(remotes)
        self._set_passwords()

    def _set_passwords(self) -> None:
        if not self._servers:
            return
        wanted = {a: n.remote.password for a, n in self._neighbours.items() if n.remote.password}
        for address in wanted.keys() | self._passwords.keys():
            if wanted.get(address) != self._passwords.get(address):
                try:
                    tcp.set_password(
                        self._servers[family_of(address)], address, wanted.get(address)
                    )
                except OSError as error:
                    log.error("cannot accept BGP from %s: %s", format_address(address), error)
        self._passwords = wanted

    def _listen(self, sockets: contextlib.ExitStack) -> None:
        addresses, port = self._local.addresses, self._local.port
        for family in addresses:
            self._servers[family] = sockets.enter_context(socket.socket(family.socket_family))
        self._passwords = {}
        self._set_passwords()
        for family, server in self._servers.items():
            host = format_address(addresses[family])
            try:
                tcp.prepare_server(server)
                server.bind((host, port))
                server.listen()
            except OSError as error:
                place = f"[{host}]:{port}" if family is Family.IPV6 else f"{host}:{port}"
                cause = tcp.describe_error(error)
                raise RunError(f"cannot listen for BGP on {place}: {cause}") from None
            server.setblocking(False)

    async def _accept(self, server: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        while True:
            try:
                client, (host, *_) = await loop.sock_accept(server)
            except OSError as error:
                log.warning("cannot accept a BGP connection: %s", tcp.describe_error(error))
                await asyncio.sleep(1)
                continue
            try:
                neighbour = self._admit(client, host)
            except OSError as error:
                log.debug("refused a BGP connection from %s: %s", host, tcp.describe_error(error))
                client.close()
                await asyncio.sleep(0)
            else:
                factory = functools.partial(TcpConnection, neighbour, outgoing=False)
                await loop.connect_accepted_socket(factory, client)

    def _admit(self, client: socket.socket, host: str) -> Neighbour:
        neighbour = self._neighbours.get(parse_address(host.partition("%")[0]))
        if neighbour is None:
            raise PermissionError("it is not a neighbour here")
        if neighbour.remote.ttl_security and not tcp.came_one_hop(client):
            raise PermissionError("its TTL is not 255")
        # This sets the password again, for a call that was answered just before there was one.
        tcp.prepare_session(client, neighbour.remote)
        return neighbour
