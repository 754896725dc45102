"""Each peer has a /31 with the router, through the switch. The controllers are off the switch,
on IPv4 alone, and one session with each carries every family.

                  ┌── switch ── peer_a ──┐
source ── router ─┤                      ├── sink
            │     └── switch ── peer_b ──┘
        controller
"""

from collections.abc import Mapping
from dataclasses import dataclass

from supercharger.model.addresses import Family
from supercharger_lab.addresses import BACKUP, PREFERRED, ROUTER, SOURCE_SUBNET, Station
from supercharger_lab.infra.network import Network, run
from supercharger_lab.infra.redundancy import SWITCH

_MANAGEMENT_LENGTH = 29


@dataclass(frozen=True)
class Link:
    peer: Station
    router: Station
    """The router's end."""
    subnet: str
    pools: Mapping[Family, str]

    @property
    def interface(self) -> str:
        return f"router-eth{self.router.port}"


def _pools(number: int) -> dict[Family, str]:
    return {Family.IPV4: f"10.{number}.8.0/21", Family.IPV6: f"fd00:{number}::1:0/112"}


LINKS = {
    PREFERRED: Link(PREFERRED, Station(ROUTER.name, "10.0.0.10", 6), "10.0.0.10/31", _pools(3)),
    BACKUP: Link(BACKUP, Station(ROUTER.name, "10.0.0.13", 7), "10.0.0.12/31", _pools(4)),
}


class BesideNetwork(Network):
    def answer_by(self, peer: Station) -> None:
        self._route(self.sink, SOURCE_SUBNET, f"{self._sink_links[peer]}.1")
        self._route(self.node(peer), SOURCE_SUBNET, LINKS[peer].router.address)

    def _plug_in(self, station: Station) -> None:
        node, router = self.node(station), self.node(ROUTER)
        if link := LINKS.get(station):
            for end, interface in (station, station.interface), (link.router, link.interface):
                self._wire(self.node(end), interface, SWITCH, end.port, addr1=end.mac)
                self._address(self.node(end), interface, f"{end.address}/31")
            return
        address = f"{station.address}/{_MANAGEMENT_LENGTH}"
        if station is ROUTER:
            run(router, f"ip link add {ROUTER.interface} address {ROUTER.mac} up type bridge")
            # FRR keeps IPv6 next hops on a session over IPv4 only if it has an IPv6 address here.
            self._address(router, ROUTER.interface, address)
        else:
            self._link(node, station.interface, router, f"router-eth{station.port}")
            run(router, f"ip link set router-eth{station.port} master {ROUTER.interface}")
            run(node, f"ip address add {address} dev {station.interface}")
