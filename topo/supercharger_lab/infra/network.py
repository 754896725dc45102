"""The lab's hosts and links, in Mininet. No link leads out of the lab."""

import json
import shlex
import subprocess
from collections.abc import Iterable, Mapping
from pathlib import Path

from mininet.log import setLogLevel
from mininet.net import Mininet
from mininet.node import Node

from supercharger.errors import RunError
from supercharger.model.addresses import Family
from supercharger_lab.addresses import (
    BACKUP,
    CONTROLLER,
    IPV4_ONLY,
    PEERS,
    ROUTER,
    SOURCE,
    SOURCE_GATEWAY,
    SOURCE_SUBNET,
    STANDBY,
    STATIONS,
    SUBNET,
    Families,
    Station,
    in_family,
)
from supercharger_lab.infra import lag
from supercharger_lab.infra.isolation import RUN, network_of, own_tmp
from supercharger_lab.infra.redundancy import (
    LINK_PORT,
    MISS_PORT,
    MISS_SWITCH,
    MISS_UPLINK,
    PLAIN,
    SECOND_SWITCH,
    SWITCH,
    Redundancy,
)

SWITCH_PORTS = {station.port: f"switch-eth{station.port}" for station in STATIONS}
SINK_INTERFACES = {peer.name: f"sink-eth{index}" for index, peer in enumerate(PEERS)}
"""The interface on which a packet reaches the sink tells which peer carried it."""

_IPV6 = {
    "ipv6/conf/*/accept_dad": 0,
    "ipv6/conf/*/accept_ra": 0,
    "ipv6/conf/*/accept_redirects": 0,
    "ipv6/conf/*/forwarding": 0,
    "ipv6/conf/*/keep_addr_on_down": 1,
    "ipv6/conf/lo/disable_ipv6": 0,
    "ipv6/route/max_size": (1 << 31) - 1,
}


class Network:
    def __init__(
        self,
        shape: Redundancy = PLAIN,
        *,
        private_tmp: bool = False,
        families: Families = IPV4_ONLY,
    ) -> None:
        """Some builds of BMv2 take a fixed TCP port and a fixed socket in /tmp. So a further switch
        has a network namespace of its own, and with `private_tmp` a /tmp too."""
        self.shape, self.families = shape, families
        self.ports: dict[str, dict[int, str]] = {}
        """Each switch's interfaces, by port."""
        self.mininet = empty_mininet()
        # These two share the lab's first namespace, so P4Runtime stays on its loopback.
        self.switch = self._add(SWITCH, inNamespace=False)
        self._add(CONTROLLER.name, inNamespace=False)
        for station in (ROUTER, *PEERS):
            self._add_router(station)
        self.source = self._add("source")
        self.sink = self._add("sink")

        if shape.standby:
            self._add(STANDBY.name)
        further = {"privateDirs": own_tmp() if private_tmp else []}
        if shape.two_switches:
            self._add(SECOND_SWITCH, **further)
        for station in shape.stations:
            self._plug_in(station)
        if shape.two_switches:
            self._join(SWITCH, LINK_PORT, SECOND_SWITCH, LINK_PORT)
        if shape.miss_switch:
            self._add(MISS_SWITCH, **further)
            self._join(SWITCH, MISS_PORT, MISS_SWITCH, MISS_UPLINK)
        self._connect_source()
        self._sink_links: dict[Station, str] = {}
        for peer in PEERS:
            self._connect_sink(peer)
        # It outlives the preferred peer, which is the one that scenarios fail.
        self.answer_by(BACKUP)

    def node(self, station: Station) -> Node:
        return self.mininet[station.name]

    def add_peer(self, peer: Station) -> None:
        """A further one, between the switch and the sink. Call it before the switch starts."""
        self._add_router(peer)
        self._plug_in(peer)
        self._connect_sink(peer)

    def give_to_sink(self, addresses: Iterable[str]) -> None:
        commands = "".join(f"route replace local {address} dev lo\n" for address in addresses)
        run(self.sink, "ip -batch -", stdin=commands)

    def cut(self, peer: Station) -> None:
        """Take the peer off the switch.

        Only the switch's port loses its carrier, so the router is left to find out by BFD. So is
        the controller, unless the switch tells it.
        """
        run(self.node(peer), f"ip link set {peer.interface} down")

    def mend(self, peer: Station) -> None:
        run(self.node(peer), f"ip link set {peer.interface} up")

    def answer_by(self, peer: Station) -> None:
        """Choose the way back for pings. Probes get no answer. A peer that is cut forgets it."""
        self._route(self.sink, SOURCE_SUBNET, f"{self._sink_links[peer]}.1")
        self._route(self.node(peer), SOURCE_SUBNET, ROUTER.address)

    def arm_aggregates(self) -> None:
        """Tell each aggregate the MACs that its host sends to by now, tags included."""
        for station in self.shape.stations:
            node = self.node(station)
            known = json.loads(run(node, f"ip -json neighbour show dev {station.interface}"))
            macs = {each["lladdr"] for each in known if "lladdr" in each}
            macs |= {other.mac for other in self.shape.stations if other is not station}
            run(node, "bridge -batch -", stdin=lag.addresses(station, macs))

    def set_first_link(self, station: Station, *, up: bool) -> None:
        """Cut or mend a host's link to the first of two switches."""
        first, _ = lag.members(station)
        run(self.node(station), f"ip link set {first} {'up' if up else 'down'}")
        self.flood_on_second(station, on=not up)

    def flood_on_second(self, station: Station, *, on: bool) -> None:
        run(self.node(station), lag.flood_on_second(station, on=on))

    def frames_received(self, switch: str, port: int) -> int:
        shown = run(self.mininet[switch], f"ip -json -stats link show {self.ports[switch][port]}")
        return int(json.loads(shown)[0]["stats64"]["rx"]["packets"])

    def _add(self, name: str, **options: object) -> Node:
        node = self.mininet.addHost(name, ip=None, **options)
        run(node, "ip link set lo up")
        # A new namespace inherits the machine's settings, whatever they are.
        settings = {
            "ipv4/ip_forward": 0,
            "ipv4/conf/*/rp_filter": 0,
            "ipv4/conf/*/send_redirects": 0,
            "ipv6/conf/*/disable_ipv6": 1,
            # A closed connection would keep the namespace for minutes. Freeing a full FIB then
            # holds a core for a third of a second, in the middle of the next measurement.
            "ipv4/tcp_orphan_retries": 1,
            "ipv4/tcp_fin_timeout": 1,
            "ipv4/tcp_max_tw_buckets": 0,
        }
        set_kernel(node, settings)
        if Family.IPV6 in self.families:
            set_kernel(node, _IPV6)
        return node

    def _add_router(self, station: Station) -> None:
        node = self._add(station.name, privateDirs=[("/run/frr", str(RUN / station.name))])
        set_kernel(node, {"ipv4/ip_forward": 1})
        if Family.IPV6 in self.families:
            set_kernel(node, {"ipv6/conf/all/forwarding": 1})

    def _address(self, node: Node, interface: str, address: str) -> None:
        """Give it this IPv4 address with its length, and with IPv6 the one that goes with that."""
        run(node, f"ip address add {address} dev {interface}")
        if Family.IPV6 in self.families:
            # On no other interface: the switch's ports are in the controller's namespace.
            set_kernel(node, {f"ipv6/conf/{interface}/disable_ipv6": 0})
            run(node, f"ip address add {in_family(address, Family.IPV6)} dev {interface} nodad")

    def _route(self, node: Node, prefix: str | None, via: str) -> None:
        """Likewise. None is the default route."""
        for family in {Family.IPV4, *self.families}:
            target = in_family(prefix, family) if prefix else "default"
            run(node, f"ip route replace {target} via {in_family(via, family)}")

    def _link(self, one: Node, its_name: str, other: Node, other_name: str, **more: str) -> None:
        self.mininet.addLink(one, other, intfName1=its_name, intfName2=other_name, **more)

    def _plug_in(self, station: Station) -> None:
        node = self.node(station)
        if self.shape.two_switches:
            for switch, member in zip(self.shape.switches, lag.members(station), strict=True):
                self._wire(node, member, switch, station.port)
            for command in lag.make(station):
                run(node, command)
        else:
            self._wire(node, station.interface, SWITCH, station.port, addr1=station.mac)
        self._address(node, station.interface, f"{station.address}/{SUBNET.split('/')[1]}")

    def _join(self, one: str, its_port: int, other: str, other_port: int) -> None:
        interface = self.ports.setdefault(one, {})[its_port] = f"{one}-eth{its_port}"
        self._wire(self.mininet[one], interface, other, other_port)
        run(self.mininet[one], f"ip link set {interface} arp off")

    def _wire(self, node: Node, interface: str, switch: str, number: int, **more: str) -> None:
        port = self.ports.setdefault(switch, {})[number] = f"{switch}-eth{number}"
        self._link(node, interface, self.mininet[switch], port, **more)
        # The kernel would answer for the controller's address on the switch's ports too.
        run(self.mininet[switch], f"ip link set {port} arp off")
        # A software switch copies frames as they are: they must be whole, with their checksums.
        for owner, name in ((node, interface), (self.mininet[switch], port)):
            run(owner, f"ethtool --offload {name} tx off rx off tso off gso off gro off")

    def _connect_source(self) -> None:
        router = self.node(ROUTER)
        self._link(self.source, "source-eth0", router, "router-eth1")
        self._address(router, "router-eth1", f"{SOURCE_GATEWAY}/24")
        self._address(self.source, "source-eth0", f"{SOURCE}/24")
        self._route(self.source, None, SOURCE_GATEWAY)

    def _connect_sink(self, peer: Station) -> None:
        node, index = self.node(peer), len(self._sink_links)
        link = self._sink_links[peer] = f"10.2.{index}"
        self._link(node, f"{peer.name}-eth1", self.sink, f"sink-eth{index}")
        self._address(node, f"{peer.name}-eth1", f"{link}.1/24")
        self._address(self.sink, f"sink-eth{index}", f"{link}.2/24")
        self._route(node, None, f"{link}.2")


def empty_mininet() -> Mininet:
    setLogLevel("warning")
    # Mininet's own start-up would change limits of the whole machine, and leave them so.
    Mininet.inited = True
    return Mininet(controller=None, build=False)


def set_kernel(node: Node, settings: Mapping[str, int]) -> None:
    """Set the node's own files in /proc/sys/net that match each pattern, if the kernel has any."""
    with network_of(node.pid):
        for pattern, value in settings.items():
            for file in Path("/proc/sys/net").glob(pattern):
                file.write_text(str(value))


def run(node: Node, command: str, stdin: str = "") -> str:
    """Run a command in a node, with no shell, and return its output."""
    process: subprocess.Popen[str] = node.popen(
        shlex.split(command), stdin=subprocess.PIPE, text=True
    )
    output, errors = process.communicate(stdin)
    if process.returncode:
        raise RunError(f"`{command}` failed on the lab's {node.name}: {errors.strip()}")
    return output
