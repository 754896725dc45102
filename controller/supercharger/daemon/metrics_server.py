"""Answers Prometheus over HTTP, on the event loop.

prometheus-client's own server would read the engine from a thread for each connection.
"""

import asyncio
import logging
import os
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

from supercharger.model.addresses import Address, format_address

log = logging.getLogger("supercharger.metrics.server")

MAX_CONNECTIONS = 16
MAX_REQUEST_BYTES = 8192
TIMEOUT_S = 10.0
FRESH_FOR_S = 1.0
RETRY_AFTER_S = 5.0


class ScrapeServer:
    def __init__(self, address: Address, port: int, render: Callable[[], Awaitable[bytes]]) -> None:
        self.port = port
        self.listening = asyncio.Event()
        self._host = format_address(address)
        self._render = render
        self._connections: set[asyncio.StreamWriter] = set()
        self._rendering = asyncio.Lock()
        self._page = b""
        self._stale_at = float("-inf")

    async def run(self) -> None:
        """Serve until cancelled. A port that cannot be had is a warning, and is tried again."""
        server = await self._listen()
        self.port = server.sockets[0].getsockname()[1]
        self.listening.set()
        log.info("metrics are on %s, port %d", self._host, self.port)
        try:
            await asyncio.Event().wait()
        finally:
            server.close()
            for connection in self._connections:
                connection.transport.abort()

    async def _listen(self) -> asyncio.Server:
        warned = False
        while True:
            try:
                return await asyncio.start_server(
                    self._serve, self._host, self.port, limit=MAX_REQUEST_BYTES
                )
            except OSError as error:
                if not warned:
                    cause = os.strerror(error.errno) if error.errno else error
                    place = f"{self._host}, port {self.port}"
                    log.warning("no metrics on %s: %s. Routing is not affected.", place, cause)
                warned = True
            await asyncio.sleep(RETRY_AFTER_S)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._connections) >= MAX_CONNECTIONS:
            writer.transport.abort()
            return
        self._connections.add(writer)
        try:
            with suppress(OSError, EOFError, asyncio.LimitOverrunError):
                async with asyncio.timeout(TIMEOUT_S):
                    writer.write(await self._answer(await reader.readuntil(b"\r\n\r\n")))
                    writer.close()
                    await writer.wait_closed()
        finally:
            self._connections.remove(writer)
            writer.transport.abort()

    async def _answer(self, request: bytes) -> bytes:
        method, _, rest = request.partition(b" ")
        if method not in (b"GET", b"HEAD"):
            return _head("405 Method Not Allowed", 0)
        if rest.partition(b" ")[0].partition(b"?")[0] not in (b"/metrics", b"/"):
            return _head("404 Not Found", 0)
        # However many ask, the engine and the switches are read once a second at most.
        async with self._rendering:
            if time.monotonic() >= self._stale_at:
                try:
                    self._page = await self._render()
                except Exception:
                    # A scrape changes nothing, so its failure is not worth the daemon.
                    log.exception("failed to gather the metrics")
                    return _head("500 Internal Server Error", 0)
                self._stale_at = time.monotonic() + FRESH_FOR_S
        return _head("200 OK", len(self._page)) + (self._page if method == b"GET" else b"")


def _head(status: str, length: int) -> bytes:
    return (
        f"HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
        f"Content-Length: {length}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n"
    ).encode()
