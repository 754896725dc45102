"""Skewed traffic, with a record of every packet: as sent, as the router tagged it, as it came."""

import itertools
import random
import socket
import struct
import time
from functools import partial
from multiprocessing.connection import Connection

from supercharger.model.addresses import Family, family_of, format_address
from supercharger_lab.addresses import ROUTER, Families
from supercharger_lab.cache.destinations import Destination, ranking
from supercharger_lab.cache.ledger import Arrival, Sent
from supercharger_lab.infra import sockets
from supercharger_lab.infra.network import SWITCH_PORTS, Network
from supercharger_lab.infra.processes import Priority, Processes
from supercharger_lab.measure.datagrams import Sink, headers, raw_socket

ZIPF_EXPONENT = 1.1
_UNROUTED_EVERY = 100

_PORT = 10
_PAYLOAD = struct.Struct("!I14x")
# The destination MAC, IP's protocol, UDP's destination port and the packet's number.
_FRAMES = {
    Family.IPV4.ether_type.to_bytes(2): struct.Struct("!6s17xB12xH4xI"),
    Family.IPV6.ether_type.to_bytes(2): struct.Struct("!6s14xB35xH4xI"),
}
_LONGEST = max(layout.size for layout in _FRAMES.values())


class Stream:
    """Sends from now until the lab ends."""

    def __init__(
        self, processes: Processes, network: Network, destinations: list[Destination], rate: int
    ) -> None:
        self._processes = processes
        network.give_to_sink(format_address(each.address) for each in destinations)
        self._sink = processes.fork(
            "stream-sink", network.sink, partial(_receive, network.families)
        )
        self._tap = processes.fork("stream-tap", network.switch, _tap)
        for listener in self._sink, self._tap:
            processes.receive("the stream's listeners", listener)
        send = partial(_send, destinations, rate)
        self._source = processes.fork("stream-source", network.source, send, Priority.HARDWARE)

    def shift(self) -> int:
        """Make other destinations the busy ones. Returns when, in nanoseconds."""
        self._source.send(True)
        return int(self._processes.receive("the stream", self._source))

    def sent(self) -> list[Sent]:
        self._source.send(False)
        return list(map(Sent._make, self._processes.receive("the stream", self._source)))

    def arrivals(self) -> tuple[list[Arrival], int]:
        """And how many packets the sink had no room for."""
        self._sink.send(None)
        arrivals, drops = self._processes.receive("the stream's sink", self._sink)
        return list(map(Arrival._make, arrivals)), drops

    def macs(self) -> dict[int, str]:
        """The MAC that the router gave each packet."""
        self._tap.send(None)
        seen = self._processes.receive("the stream's tap", self._tap)
        return {number: mac.hex(":") for number, mac in seen.items()}


def _send(destinations: list[Destination], rate: int, lab: Connection) -> None:
    raws = {f: raw_socket(f) for f in {family_of(each.address) for each in destinations}}
    rng = random.Random(0)
    routed = sum(each.peer is not None for each in destinations)
    weights = list(itertools.accumulate(rank**-ZIPF_EXPONENT for rank in range(1, routed + 1)))
    ranks, unrouted = range(routed), range(routed, len(destinations))
    places, other_places = ranking(destinations, 0), ranking(destinations, 1)
    sent: list[tuple[int, int]] = []
    due = time.monotonic()
    for number in itertools.count():
        if lab.poll():
            if lab.recv():
                places, other_places = other_places, places
                lab.send(time.time_ns())
            else:
                lab.send(sent)
        if unrouted and number % _UNROUTED_EVERY == 0:
            place = places[rng.choice(unrouted)]
        else:
            place = places[rng.choices(ranks, cum_weights=weights)[0]]
        address = destinations[place].address
        packet = headers(address, _PORT, _PAYLOAD.size) + _PAYLOAD.pack(number)
        target = format_address(address), 0
        time.sleep(max(0, due - time.monotonic()))
        sent.append((time.time_ns(), place))
        raws[family_of(address)].sendto(packet, target)
        # A stall is not made up for: the burst would be what is measured.
        due = max(due + 1 / rate, time.monotonic())


def _receive(families: Families, lab: Connection) -> None:
    sink = Sink(_PORT, _PAYLOAD.size, families)
    arrivals: list[tuple[int, int, str]] = []
    lab.send(None)
    while True:
        asked = lab.poll(0.1)
        arrivals += ((_PAYLOAD.unpack(data)[0], at, peer) for data, at, peer in sink.drain())
        if asked:
            lab.recv()
            lab.send((arrivals, sink.dropped()))


def _tap(lab: Connection) -> None:
    tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    tap.setsockopt(socket.SOL_SOCKET, sockets.SO_RCVBUFFORCE, 64 << 20)
    tap.bind((SWITCH_PORTS[ROUTER.port], sockets.ETH_P_ALL))
    tap.setblocking(False)
    macs = {}
    lab.send(None)
    while True:
        asked = lab.poll(0.1)
        for frame in sockets.waiting(tap, _LONGEST):
            if layout := _FRAMES.get(frame[12:14]):
                mac, protocol, port, number = layout.unpack_from(frame.ljust(_LONGEST))
                if (protocol, port) == (socket.IPPROTO_UDP, _PORT):
                    macs[number] = mac
        if asked:
            lab.recv()
            lab.send(macs)
