"""ONOS's `fwd` and `ifwd` as Bianco et al. describe them: packet-ins in, answers out, no I/O."""

import abc
from typing import NamedTuple

from supercharger.model.addresses import Mac, is_multicast_mac
from supercharger.planning.reactive import Application
from supercharger_lab.reactive.wiring import Wiring

ARP = 0x0806
IPV4 = 0x0800
FLOOD = 0xFFFF


class PacketIn(NamedTuple):
    switch: int
    port: int
    frame: bytes

    @property
    def destination(self) -> Mac:
        return int.from_bytes(self.frame[:6])

    @property
    def source(self) -> Mac:
        return int.from_bytes(self.frame[6:12])

    @property
    def ether_type(self) -> int:
        return int.from_bytes(self.frame[12:14])


class PacketOut(NamedTuple):
    switch: int
    port: int
    """Or `FLOOD`."""
    frame: bytes
    arrived_on: int = 0
    """The port that a flood leaves out."""


class Rule(NamedTuple):
    switch: int
    source: Mac
    destination: Mac
    ether_type: int | None
    port: int


Answer = list[PacketOut | Rule]


class Forwarder(abc.ABC):
    """What both have in common: they learn where hosts are, and flood to those they don't know."""

    def __init__(self, wiring: Wiring) -> None:
        self._wiring = wiring
        self._hosts: dict[Mac, tuple[int, int]] = {}
        self._flooded: dict[Mac, set[int]] = {}
        """For each host that waits for an answer, the switches that have flooded its frame."""
        self._installed: set[Rule] = set()

    def packet_in(self, packet: PacketIn) -> Answer:
        from_host = packet.port not in self._wiring.neighbours[packet.switch]
        if from_host:
            self._hosts[packet.source] = packet.switch, packet.port
        if is_multicast_mac(packet.destination) or packet.destination not in self._hosts:
            if from_host:
                self._flooded[packet.source] = set()
            return self._flood(packet)
        # An answer shows that the flood has reached its destination, and ends it.
        self._flooded.pop(packet.destination, None)
        return self._forward(packet)

    def _flood(self, packet: PacketIn) -> Answer:
        flooded = self._flooded.get(packet.source)
        if flooded is None or packet.switch in flooded:
            return []
        flooded.add(packet.switch)
        return [PacketOut(packet.switch, FLOOD, packet.frame, packet.port)]

    def _rules(self, source: Mac, destination: Mac, ether_type: int | None) -> Answer:
        """Those that are still missing along the path."""
        route = self._wiring.route(self._hosts[source][0], *self._hosts[destination])
        rules = (Rule(at, source, destination, ether_type, port) for at, port in route.items())
        missing = [rule for rule in rules if rule not in self._installed]
        self._installed.update(missing)
        return [*missing]

    @abc.abstractmethod
    def _forward(self, packet: PacketIn) -> Answer:
        """Deal with a frame for a known host."""


class Fwd(Forwarder):
    """Sends a first packet on by one hop at a time, and installs its path once it has arrived."""

    def _forward(self, packet: PacketIn) -> Answer:
        last, port = self._hosts[packet.destination]
        route = self._wiring.route(packet.switch, last, port)
        answer: Answer = [PacketOut(packet.switch, route[packet.switch], packet.frame)]
        if packet.switch == last:
            answer += self._rules(packet.source, packet.destination, packet.ether_type)
        return answer


class Ifwd(Forwarder):
    """Hands a first packet to the last switch, and installs both paths once IP is answered."""

    def __init__(self, wiring: Wiring) -> None:
        super().__init__(wiring)
        self._heard: set[tuple[Mac, Mac]] = set()

    def _forward(self, packet: PacketIn) -> Answer:
        source, destination = packet.source, packet.destination
        answer: Answer = [PacketOut(*self._hosts[destination], packet.frame)]
        if packet.ether_type != ARP:
            self._heard.add((source, destination))
            if (destination, source) in self._heard:
                answer += self._rules(destination, source, None)
                answer += self._rules(source, destination, None)
        return answer


FORWARDERS: dict[Application, type[Fwd | Ifwd]] = {Application.FWD: Fwd, Application.IFWD: Ifwd}
