"""Sockets that are written without blocking, for a process that has no asyncio."""

import contextlib
import select
import socket
import time

from supercharger.bgp.tcp import QUEUE_LIMIT


class Outbox:
    def __init__(self, sock: socket.socket) -> None:
        sock.setblocking(False)
        self.socket = sock
        self.error: OSError | None = None
        self._data = bytearray()

    @property
    def full(self) -> bool:
        return len(self._data) >= QUEUE_LIMIT

    def events(self, read: bool) -> int:
        """What to poll for."""
        return (select.POLLIN if read else 0) | (select.POLLOUT if self._data else 0)

    def write(self, data: bytes) -> None:
        self._data += data
        self.flush()

    def flush(self) -> bool:
        """Returns whether nothing is left. An error is kept for whoever reads the socket."""
        try:
            while self._data:
                del self._data[: self.socket.send(self._data)]
        except BlockingIOError:
            return False
        except OSError as error:
            self.error = self.error or error
            self._data.clear()
        return True

    def read(self) -> bytes | None:
        """What has arrived, or None once the other end has closed."""
        try:
            return self.socket.recv(QUEUE_LIMIT) or None
        except BlockingIOError:
            return b""
        except OSError:
            return None

    def linger(self, deadline: float) -> bool:
        """Work towards a close that loses none of our last words. Returns whether to go on."""
        if self.flush():
            with contextlib.suppress(OSError):
                self.socket.shutdown(socket.SHUT_WR)
        if self.read() is None or time.monotonic() > deadline:
            self.socket.close()
            return False
        return True
