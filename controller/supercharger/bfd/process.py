"""The BFD process: `python -m supercharger.bfd.process CHANNEL_FD RECEIVER_FD... PARENT_PID`.

It does nothing else, so that loading a table cannot make it miss a deadline.
"""

import gc
import os
import resource
import select
import signal
import socket
import sys
import time
from collections import deque
from contextlib import suppress
from math import inf
from random import Random

from supercharger.bfd import channel, sockets
from supercharger.bfd.endpoint import Endpoint
from supercharger.model.addresses import Address, family_of, format_address
from supercharger.model.events import BfdEvent

_BATCH = 256
"""Datagrams read between two looks at the timers."""
_BREATHER = 0.0002
"""Linux suspends a real-time process that never sleeps for 50 ms a second."""
_STALL = 0.002
_BACKLOG = 4096
_REAL_TIME_PRIORITY = 10
_NICENESS = -15


class Process:
    def __init__(self, daemon: socket.socket, receivers: list[socket.socket], parent: int) -> None:
        self._daemon = daemon
        self._parent = parent
        self._hosts = {family_of(host): host for host in map(sockets.address_of, receivers)}
        self._port = receivers[0].getsockname()[1]
        self._senders: dict[Address, socket.socket] = {}
        self._outbox: deque[BfdEvent] = deque()
        self._endpoint = Endpoint(self._send, self._report, Random())
        self._heard_until = dict.fromkeys(receivers, time.monotonic())
        """There is one receiver for each family."""
        self.stopping = False

    def run(self) -> None:
        """Serve until the daemon goes, and then tell the neighbours that this is no failure."""
        try:
            self._serve()
        finally:
            self._endpoint.leave()

    def _serve(self) -> None:
        next_heartbeat = 0.0
        while not self.stopping:
            now = time.monotonic()
            due = max(now, min(self._endpoint.next_timer, next_heartbeat))
            waiting = [self._daemon] if self._outbox else []
            watched = [self._daemon, *self._heard_until]
            readable, _, _ = select.select(watched, waiting, [], due - now)
            if self._daemon in readable:
                self._obey()
            drained = min(map(self._read, self._heard_until))
            now = time.monotonic()
            if not drained:
                # The queue may have overflowed, with the neighbour's packets among those lost.
                self._endpoint.excuse(now, inf)
            elif now - due > _STALL:
                self._endpoint.excuse(now, now - due)
            self._endpoint.advance(now, min(self._heard_until.values()))
            self._flush()
            if now >= next_heartbeat:
                next_heartbeat = now + channel.HEARTBEAT_INTERVAL
                self._tell(channel.HEARTBEAT)
                # A fork of the daemon could keep the channel open after its death.
                self.stopping |= os.getppid() != self._parent
            if not drained:
                time.sleep(_BREATHER)

    def _read(self, receiver: socket.socket) -> bool:
        """Take in what is queued, and say whether that was all."""
        for _ in range(_BATCH):
            before = time.monotonic()
            datagram = sockets.receive(receiver)
            if datagram is None:
                self._heard_until[receiver] = before
                return True
            now = time.monotonic()
            # The age comes from the wall clock, which may have been set in between.
            arrived = min(max(now - datagram.age, self._heard_until[receiver]), now)
            self._heard_until[receiver] = arrived
            self._endpoint.receive(datagram.source, datagram.ttl, datagram.data, arrived, now)
        return False

    def _obey(self) -> None:
        try:
            message = self._daemon.recv(channel.LARGEST)
        except ConnectionError:
            message = b""
        if not message:
            self.stopping = True
            return
        wanted = channel.decode_sessions(message)
        for receiver in self._heard_until:
            sockets.admit_only(receiver, wanted)
        self._endpoint.configure(wanted, time.monotonic())
        for neighbour in self._senders.keys() - wanted.keys():
            self._senders.pop(neighbour).close()

    def _send(self, neighbour: Address, data: bytes) -> None:
        # A link that is down or full loses the packet, which is what BFD is there to notice.
        with suppress(OSError):
            if neighbour not in self._senders:
                host = self._hosts[family_of(neighbour)]
                self._senders[neighbour] = sockets.open_sender(host, neighbour)
            self._senders[neighbour].sendto(data, (format_address(neighbour), self._port))

    def _report(self, event: BfdEvent) -> None:
        self._outbox.append(event)
        if len(self._outbox) > _BACKLOG + len(self._senders):
            self._outbox = deque({event.neighbour: event for event in self._outbox}.values())

    def _flush(self) -> None:
        while self._outbox:
            event = self._outbox[0]
            farewell = self._endpoint.farewell(event.neighbour)
            if not self._tell(channel.encode_event(event, farewell)):
                return
            self._outbox.popleft()

    def _tell(self, message: bytes) -> bool:
        try:
            self._daemon.send(message)
        except BlockingIOError:
            return False
        except ConnectionError:
            self.stopping = True
            return False
        return True


def _raise_priority() -> None:
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(_REAL_TIME_PRIORITY))
    except OSError:
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, 0, _NICENESS)


def _adopt(descriptor: int) -> socket.socket:
    # select() is the one wait with microsecond timeouts, and takes only low descriptors.
    with socket.socket(fileno=descriptor) as inherited:
        adopted = inherited.dup()
    adopted.setblocking(False)
    return adopted


def main() -> None:
    daemon, *receivers, parent = map(int, sys.argv[1:])
    process = Process(_adopt(daemon), list(map(_adopt, receivers)), parent)

    def stop(*_: object) -> None:
        process.stopping = True

    signal.signal(signal.SIGTERM, stop)
    signal.signal(signal.SIGINT, stop)
    # Each session has a socket.
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    gc.freeze()
    _raise_priority()
    process.run()


if __name__ == "__main__":
    main()
