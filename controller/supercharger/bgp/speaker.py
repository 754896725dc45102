"""The built-in speaker, which dials and accepts on the caller's event loop."""

import asyncio
import contextlib
import functools
import logging
import socket
from collections.abc import Sequence

from supercharger.bgp.base import Listener, Local, Remote
from supercharger.bgp.connection import TcpConnection
from supercharger.bgp.sessions import Neighbour, Sessions
from supercharger.bgp.tcp import CONNECT_TIMEOUT_S, describe_error
from supercharger.errors import RunError
from supercharger.model import format_address, parse_address

log = logging.getLogger(__name__)


class BuiltinSpeaker(Sessions):
    """A `Speaker` that dials every remote and, with `listen`, accepts them too."""

    def __init__(
        self, local: Local, remotes: Sequence[Remote], listener: Listener, listen: bool = True
    ) -> None:
        super().__init__(local, remotes, listener)
        self._listen = listen

    async def run(self) -> None:
        with self._bind() if self._listen else contextlib.nullcontext() as server:
            try:
                async with asyncio.TaskGroup() as tasks:
                    if server:
                        tasks.create_task(self._accept(server))
                    for neighbour in self._neighbours.values():
                        tasks.create_task(neighbour.dial(self._connect))
                    await asyncio.Future()
            finally:
                await self._shut_down()

    async def _connect(self, neighbour: Neighbour) -> None:
        async with asyncio.timeout(CONNECT_TIMEOUT_S):
            await asyncio.get_running_loop().create_connection(
                lambda: TcpConnection(neighbour, outgoing=True),
                format_address(neighbour.remote.address),
                neighbour.remote.port,
                local_addr=(format_address(self._local.address), 0),
            )

    def _bind(self) -> socket.socket:
        host, port = format_address(self._local.address), self._local.port
        try:
            server = socket.create_server((host, port))
        except OSError as error:
            cause = describe_error(error)
            raise RunError(f"cannot listen for BGP on {host}:{port}: {cause}") from None
        server.setblocking(False)
        return server

    async def _accept(self, server: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        while True:
            try:
                client, (host, _) = await loop.sock_accept(server)
            except OSError as error:
                log.warning("cannot accept a BGP connection: %s", describe_error(error))
                await asyncio.sleep(1)
                continue
            if neighbour := self._neighbours.get(parse_address(host)):
                factory = functools.partial(TcpConnection, neighbour, outgoing=False)
                await loop.connect_accepted_socket(factory, client)
            else:
                log.debug("refused a BGP connection from %s, which is not a neighbour here", host)
                client.close()
                await asyncio.sleep(0)
