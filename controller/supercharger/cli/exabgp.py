"""`supercharger exabgp`, which carries whole lines between ExaBGP and the controller."""

import os
import select
import socket
import time

from supercharger.cli.options import SOCKET, Socket
from supercharger.cli.output import warn
from supercharger.control import for_exabgp
from supercharger.errors import RunError

_ADVICE = (
    'It must be running with a peer that has speaker = "own-exabgp", and this user must be in its '
    "group. Name its control socket with --socket or SUPERCHARGER_SOCKET."
)
_MOST_WAITING = 64 << 20
"""Bytes. A controller that is this far behind is cut off, and then asks for the tables again."""


def exabgp(path: Socket = SOCKET) -> None:
    """Be the API process of an ExaBGP that you run. Its config starts this command."""
    unread, complaint = bytearray(), ""
    while True:
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as link:
                link.connect(str(for_exabgp(path)))
                complaint = ""
                return _carry(link, unread)
        except OSError as error:
            cause = f"{for_exabgp(path)}: {error.strerror or error}"
            if cause not in complaint:
                complaint = f"cannot reach the controller on {cause}. {_ADVICE}"
                warn(complaint)
        # A pipe that is not drained stops ExaBGP's keepalives.
        until = time.monotonic() + 0.25
        while select.select([0], [], [], max(until - time.monotonic(), 0))[0]:
            if not (data := os.read(0, 1 << 16)):
                raise RunError(complaint)
            unread = (unread + data).rpartition(b"\n")[2][-(1 << 20) :]
            if time.monotonic() > until:
                break
        unread = unread.rpartition(b"\n")[2]


def _carry(link: socket.socket, unread: bytearray) -> None:
    """Returns when ExaBGP has gone, and raises OSError when the controller has."""
    commands, source = bytearray(), [0]
    while source or unread:
        # A pipe takes this much without blocking. Half a command would be another command.
        size = min(commands.rfind(b"\n") + 1, select.PIPE_BUF)
        inputs = [*source, link.fileno()]
        outputs = [1] * bool(size and source) + [link.fileno()] * bool(unread)
        readable, writable, _ = select.select(inputs, outputs, [])
        try:
            if 1 in writable:
                del commands[: os.write(1, commands[:size])]
            if 0 in readable:
                unread += (data := os.read(0, 1 << 16))
                source = source if data else []
            if link.fileno() in writable:
                del unread[: link.send(unread)]
            if link.fileno() in readable:
                commands += (data := link.recv(1 << 16))
                if not data:
                    raise OSError("it closed the connection")
            if len(unread) > _MOST_WAITING:
                raise OSError("it does not read")
        except OSError:
            if source:
                os.write(1, commands[: commands.find(b"\n") + 1])
            raise
