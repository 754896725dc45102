"""Each peer has a /31 with the router, through the switch. The controllers are off the switch.

                  ┌── switch ── peer_a ──┐
source ── router ─┤                      ├── sink
            │     └── switch ── peer_b ──┘
        controller
"""

from dataclasses import dataclass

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
    virtual_next_hops: str

    @property
    def interface(self) -> str:
        return f"router-eth{self.router.port}"


LINKS = {
    PREFERRED: Link(PREFERRED, Station(ROUTER.name, "10.0.0.10", 6), "10.0.0.10/31", "10.3.8.0/21"),
    BACKUP: Link(BACKUP, Station(ROUTER.name, "10.0.0.13", 7), "10.0.0.12/31", "10.4.8.0/21"),
}


class BesideNetwork(Network):
    def answer_by(self, peer: Station) -> None:
        router = LINKS[peer].router.address
        run(self.sink, f"ip route replace {SOURCE_SUBNET} via {self._sink_links[peer]}.1")
        run(self.node(peer), f"ip route replace {SOURCE_SUBNET} via {router}")

    def _plug_in(self, station: Station) -> None:
        node, router = self.node(station), self.node(ROUTER)
        if link := LINKS.get(station):
            for end, interface in (station, station.interface), (link.router, link.interface):
                self._wire(self.node(end), interface, SWITCH, end.port, addr1=end.mac)
                run(self.node(end), f"ip address add {end.address}/31 dev {interface}")
            return
        if station is ROUTER:
            run(router, f"ip link add {ROUTER.interface} address {ROUTER.mac} up type bridge")
        else:
            self._link(node, station.interface, router, f"router-eth{station.port}")
            run(router, f"ip link set router-eth{station.port} master {ROUTER.interface}")
        run(node, f"ip address add {station.address}/{_MANAGEMENT_LENGTH} dev {station.interface}")
