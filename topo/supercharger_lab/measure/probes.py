"""The stream of probes from the source, and the sink that times them."""

import itertools
import struct
import time
from collections.abc import Sequence
from functools import partial
from multiprocessing.connection import Connection

from supercharger.model.addresses import Address, family_of, format_address
from supercharger_lab.addresses import Families, Station
from supercharger_lab.infra.network import Network
from supercharger_lab.infra.processes import Priority, Processes
from supercharger_lab.inputs.flows import Flow
from supercharger_lab.measure.datagrams import Sink, headers, raw_socket
from supercharger_lab.measure.outages import Arrivals, Sample

_PORT = 9  # Discard.
_PAYLOAD = struct.Struct("!II10x")  # The flow's number and the packet's, in the smallest frame.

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
            "sink", network.sink, partial(_receive, len(flows), network.families), Priority.HARDWARE
        )
        processes.receive("the sink", self._sink)
        self._source = processes.fork(
            "source", network.source, partial(_send, addresses, interval_ms), Priority.HARDWARE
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


def _send(addresses: Sequence[Address], interval_ms: int, lab: Connection) -> None:
    raws = {family: raw_socket(family) for family in set(map(family_of, addresses))}
    packets = [
        (n, raws[family_of(a)], headers(a, _PORT, _PAYLOAD.size), (format_address(a), 0))
        for n, a in enumerate(addresses)
    ]
    # Flows take turns in small batches, so that the switch's queue is not what is measured.
    turns = min(len(packets), interval_ms, 5)
    batches = [packets[turn::turns] for turn in range(turns)]
    step = interval_ms * 1_000_000 // turns
    due = time.monotonic_ns()
    last_sent = [due] * turns
    longest_gap = 0
    for sequence in itertools.count():
        for turn, batch in enumerate(batches):
            time.sleep(max(0, due - time.monotonic_ns()) / 1e9)
            for number, raw, head, destination in batch:
                raw.sendto(head + _PAYLOAD.pack(number, sequence), destination)
            now = time.monotonic_ns()
            longest_gap = max(longest_gap, now - last_sent[turn])
            last_sent[turn] = now
            # A stall is not made up for: BMv2 queues 64 packets for a port, and drops the rest.
            due = max(due + step, now)
        if lab.poll():
            command = lab.recv()
            lab.send(longest_gap)
            if command == _RESTART:
                longest_gap = 0


def _receive(count: int, families: Families, lab: Connection) -> None:
    sink = Sink(_PORT, _PAYLOAD.size, families)
    flows = [Arrivals(time.time_ns()) for _ in range(count)]
    earlier_drops = 0
    lab.send(None)
    while True:
        asked = lab.poll(0.005)
        now = time.time_ns()
        for payload, arrival, peer in sink.drain():
            number, sequence = _PAYLOAD.unpack(payload)
            flows[number].add(arrival, peer)
            flows[number].number(sequence)
        if asked:
            command = lab.recv()
            drops = sink.dropped()
            lab.send((now, flows, drops - earlier_drops))
            if command == _RESTART:
                flows = [Arrivals(max(now, flow.last), highest=flow.highest) for flow in flows]
                earlier_drops = drops
