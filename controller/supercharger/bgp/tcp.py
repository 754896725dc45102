"""How a session's TCP socket is set up, and what its errors mean."""

import os
import socket

from supercharger.model import Loss

CONNECT_TIMEOUT_S = 4
LINGER_S = 1
"""How long a neighbour is given to take our NOTIFICATION and close its end."""
QUEUE_LIMIT = 64 * 1024
"""Bytes waiting to be written, above which no more are asked for."""


def tune_socket(sock: socket.socket) -> None:
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    # A change of route would otherwise queue behind megabytes of table in the kernel.
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, QUEUE_LIMIT)


def describe_error(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno else "no answer"


def describe_loss(error: BaseException | None) -> tuple[str, Loss]:
    """Why a connection ended without a NOTIFICATION."""
    if not isinstance(error, OSError):
        return "the neighbour closed the connection", Loss.DROPPED
    # A reset is the neighbour's doing. Any other error is TCP giving up on getting an answer.
    return describe_error(error), Loss.DROPPED if isinstance(
        error, ConnectionError
    ) else Loss.SILENT
