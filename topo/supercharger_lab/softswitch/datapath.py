"""The one thread that touches packets and tables.

Were gRPC's threads to write the tables themselves, a bulk write would hold the interpreter lock
for a whole switch interval after each of this thread's system calls, and forwarding would
crawl. So they hand their work over as a generator, and packets and jobs take turns in slices.
No locks are needed, and a small write never waits for a large one to end.
"""

import os
import select
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import NoReturn

from supercharger_lab.infra.switches import CPU_PORT
from supercharger_lab.softswitch.ports import Port
from supercharger_lab.softswitch.program import Receive

_FRAMES_PER_TURN = 32


def _discard(*_: object) -> None:
    """The fate of a frame that has no program to run it or no port to leave by."""


class Datapath:
    def __init__(self, ports: list[Port]) -> None:
        self.receive: Receive = _discard
        self.begin_turn: Callable[[], None] = _discard
        self._ports = {port.socket.fileno(): port for port in ports}
        self._senders: dict[int, Callable[[bytes], object]] = {
            port.number: port.socket.send for port in ports
        }
        self._jobs: deque[tuple[Iterator[None], Future[None]]] = deque()
        self._bell = os.eventfd(0, os.EFD_NONBLOCK)

    def attach_cpu(self, packet_in: Callable[[bytes], None]) -> None:
        self._senders[CPU_PORT] = packet_in

    def transmit(self, port: int, frame: bytes) -> None:
        try:  # noqa: SIM105 - contextlib.suppress would cost a tenth of a packet's time
            self._senders.get(port, _discard)(frame)
        except OSError:
            pass  # The link is down or full, or the frame does not fit it: lost, as on a wire.

    def run(self, job: Iterator[None]) -> None:
        """From any other thread: have `job` run to its end, and raise what it raises."""
        done: Future[None] = Future()
        self._jobs.append((job, done))
        os.eventfd_write(self._bell, 1)
        done.result()

    def serve(self) -> NoReturn:
        poller = select.epoll()
        for descriptor in (*self._ports, self._bell):
            poller.register(descriptor, select.EPOLLIN)
        while True:
            ready = poller.poll(0 if self._jobs else -1)
            self.begin_turn()
            for descriptor, _ in ready:
                if descriptor == self._bell:
                    os.eventfd_read(self._bell)
                else:
                    self._ports[descriptor].drain(self.receive, _FRAMES_PER_TURN)
            if self._jobs:
                self.begin_turn()
                self._step()

    def _step(self) -> None:
        job, done = self._jobs.popleft()
        try:
            next(job)
        except StopIteration:
            done.set_result(None)
        except Exception as error:
            done.set_exception(error)
        else:
            self._jobs.append((job, done))
