"""The stream of probes from the source, and the sink that times them."""

import socket
import struct
import time
from collections.abc import Sequence
from functools import partial
from multiprocessing.connection import Connection

from supercharger.model import Address, format_address
from supercharger_lab import sockets
from supercharger_lab.addresses import SOURCE, Station
from supercharger_lab.flows import Flow
from supercharger_lab.network import SINK_INTERFACES, Network
from supercharger_lab.outages import Arrivals, Sample
from supercharger_lab.processes import Processes

_PORT = 9  # Discard.
_PAYLOAD = struct.Struct("!I14x")  # The flow's number, in a frame of the smallest size.

_TIMESPEC = struct.Struct("@ll")
_INTERFACE_INDEX = struct.Struct("@i")

_RESTART, _REPORT = "restart", "report"


class Probes:
    """Sends each flow a packet in every interval, from now until the lab ends."""

    def __init__(
        self, processes: Processes, network: Network, flows: Sequence[Flow], interval_ms: int
    ) -> None:
        self._processes = processes
        self.recent_ns = max(500, 5 * interval_ms) * 1_000_000
        """A flow whose last packet is older than this is not getting through."""
        addresses = [flow.address for flow in flows]
        network.give_to_sink(map(format_address, addresses))
        self._sink = processes.fork(
            "sink", network.sink, partial(_receive, len(flows)), hardware=True
        )
        processes.receive("the sink", self._sink)
        self._source = processes.fork(
            "source", network.source, partial(_send, addresses, interval_ms), hardware=True
        )

    def restart(self) -> None:
        """Begin a measurement: forget the gaps so far."""
        self._ask(_RESTART)

    def sample(self) -> Sample:
        return self._ask(_REPORT)

    def all_arrive_by(self, peer: Station) -> bool:
        return all(self.sample().arriving(peer.name, self.recent_ns))

    def _ask(self, command: str) -> Sample:
        self._processes.check()
        self._sink.send(command)
        self._source.send(command)
        end, flows, drops = self._processes.receive("the sink", self._sink)
        return Sample(end, flows, self._processes.receive("the source", self._source), drops)


def _packet(number: int, address: Address) -> bytes:
    """The kernel fills in the IP header's length and checksum. UDP needs no checksum."""
    ip = struct.pack(
        "!BB6xBB2x4sI", 0x45, 0, 64, socket.IPPROTO_UDP, socket.inet_aton(SOURCE), address
    )
    return ip + struct.pack("!HHHH", _PORT, _PORT, 8 + _PAYLOAD.size, 0) + _PAYLOAD.pack(number)


def _send(addresses: Sequence[Address], interval_ms: int, lab: Connection) -> None:
    raw = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW)
    packets = [(_packet(n, a), (format_address(a), 0)) for n, a in enumerate(addresses)]
    # Flows take turns in small batches, so that the switch's queue is not what is measured.
    turns = min(len(packets), interval_ms, 5)
    batches = [packets[turn::turns] for turn in range(turns)]
    step = interval_ms * 1_000_000 // turns
    due = time.monotonic_ns()
    last_sent = [due] * turns
    longest_gap = 0
    while True:
        for turn, batch in enumerate(batches):
            time.sleep(max(0, due - time.monotonic_ns()) / 1e9)
            for packet, destination in batch:
                raw.sendto(packet, destination)
            now = time.monotonic_ns()
            longest_gap = max(longest_gap, now - last_sent[turn])
            last_sent[turn] = now
            # After a stall, make up for one round at most: more would only flood the switch.
            due = max(due + step, now - turns * step)
        if lab.poll():
            command = lab.recv()
            lab.send(longest_gap)
            if command == _RESTART:
                longest_gap = 0


def _receive(count: int, lab: Connection) -> None:
    sink = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sink.setsockopt(socket.SOL_SOCKET, sockets.SO_RCVBUFFORCE, 64 << 20)
    # The kernel notes when each packet arrives, so it does not matter when we get to read it.
    sink.setsockopt(socket.SOL_SOCKET, sockets.SO_TIMESTAMPNS, 1)
    sink.setsockopt(socket.IPPROTO_IP, sockets.IP_PKTINFO, 1)
    sink.bind(("", _PORT))
    sink.setblocking(False)
    peers = {socket.if_nametoindex(name): peer for peer, name in SINK_INTERFACES.items()}
    flows = [Arrivals(time.time_ns()) for _ in range(count)]
    earlier_drops = 0
    lab.send(None)
    while True:
        asked = lab.poll(0.005)
        now = time.time_ns()
        _drain(sink, flows, peers)
        if asked:
            command = lab.recv()
            drops = sockets.dropped(sink)
            lab.send((now, flows, drops - earlier_drops))
            if command == _RESTART:
                flows = [Arrivals(max(now, flow.last)) for flow in flows]
                earlier_drops = drops


def _drain(sink: socket.socket, flows: Sequence[Arrivals], peers: dict[int, str]) -> None:
    while True:
        try:
            payload, ((_, _, stamp), (_, _, arrival)), _, _ = sink.recvmsg(_PAYLOAD.size, 128)
        except BlockingIOError:
            return
        seconds, nanoseconds = _TIMESPEC.unpack(stamp)
        peer = peers[_INTERFACE_INDEX.unpack_from(arrival)[0]]
        flows[_PAYLOAD.unpack(payload)[0]].add(seconds * 1_000_000_000 + nanoseconds, peer)
