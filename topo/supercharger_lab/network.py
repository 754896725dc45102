"""The lab's hosts and links, in Mininet. No link leads out of the lab."""

import shlex
import subprocess
from collections.abc import Iterable

from mininet.log import setLogLevel
from mininet.net import Mininet
from mininet.node import Node

from supercharger.errors import RunError
from supercharger_lab.addresses import (
    BACKUP,
    CONTROLLER,
    PEERS,
    ROUTER,
    SOURCE,
    SOURCE_GATEWAY,
    SOURCE_SUBNET,
    STATIONS,
    SUBNET,
    Station,
)
from supercharger_lab.isolation import RUN

SWITCH_PORTS = {station.port: f"switch-eth{station.port}" for station in STATIONS}
SINK_INTERFACES = {peer.name: f"sink-eth{index}" for index, peer in enumerate(PEERS)}
"""The interface on which a packet reaches the sink tells which peer carried it."""


class Network:
    def __init__(self) -> None:
        setLogLevel("warning")
        # Mininet's own start-up would change limits of the whole machine, and leave them so.
        Mininet.inited = True
        self.mininet = Mininet(controller=None, build=False)
        # These two share the lab's first namespace, so P4Runtime stays on its loopback.
        self.switch = self._add("switch", inNamespace=False)
        self._add(CONTROLLER.name, inNamespace=False)
        for station in (ROUTER, *PEERS):
            self._add(station.name, privateDirs=[("/run/frr", str(RUN / station.name))])
        self.source = self._add("source")
        self.sink = self._add("sink")

        for station in STATIONS:
            self._plug_in(station)
        self._connect_source()
        self._connect_sink()

    def node(self, station: Station) -> Node:
        return self.mininet[station.name]

    def give_to_sink(self, addresses: Iterable[str]) -> None:
        commands = "".join(f"address replace {address}/32 dev lo\n" for address in addresses)
        run(self.sink, "ip -batch -", stdin=commands)

    def cut(self, peer: Station) -> None:
        """Take the peer off the switch.

        Only the switch's port loses its carrier, and the switch tells nobody: the router and the
        controller alike are left to find out by BFD.
        """
        run(self.node(peer), f"ip link set {peer.interface} down")

    def _add(self, name: str, **options: object) -> Node:
        node = self.mininet.addHost(name, ip=None, **options)
        run(node, "ip link set lo up")
        # A new namespace inherits the machine's settings, whatever they are.
        settings = {
            "ipv4/ip_forward": int(name in (ROUTER.name, *SINK_INTERFACES)),
            "ipv4/conf/*/rp_filter": 0,
            "ipv4/conf/*/send_redirects": 0,
            "ipv6/conf/*/disable_ipv6": 1,
            # A closed connection would keep the namespace for minutes. Freeing a full FIB then
            # holds a core for a third of a second, in the middle of the next measurement.
            "ipv4/tcp_orphan_retries": 1,
            "ipv4/tcp_fin_timeout": 1,
            "ipv4/tcp_max_tw_buckets": 0,
        }
        script = "; ".join(
            f'for f in /proc/sys/net/{key}; do [ ! -e "$f" ] || echo {value} > "$f"; done'
            for key, value in settings.items()
        )
        run(node, shlex.join(["sh", "-ec", script]))
        return node

    def _link(self, one: Node, its_name: str, other: Node, other_name: str, **more: str) -> None:
        self.mininet.addLink(one, other, intfName1=its_name, intfName2=other_name, **more)

    def _plug_in(self, station: Station) -> None:
        node, port = self.node(station), SWITCH_PORTS[station.port]
        self._link(node, station.interface, self.switch, port, addr1=station.mac)
        run(
            node, f"ip address add {station.address}/{SUBNET.split('/')[1]} dev {station.interface}"
        )
        # The kernel would answer for the controller's address on the switch's ports too.
        run(self.switch, f"ip link set {port} arp off")
        # A software switch copies frames as they are: they must be whole, with their checksums.
        for owner, interface in ((node, station.interface), (self.switch, port)):
            run(owner, f"ethtool --offload {interface} tx off rx off tso off gso off gro off")

    def _connect_source(self) -> None:
        router = self.node(ROUTER)
        self._link(self.source, "source-eth0", router, "router-eth1")
        run(router, f"ip address add {SOURCE_GATEWAY}/24 dev router-eth1")
        run(self.source, f"ip address add {SOURCE}/24 dev source-eth0")
        run(self.source, f"ip route add default via {SOURCE_GATEWAY}")

    def _connect_sink(self) -> None:
        for index, peer in enumerate(PEERS):
            node, link = self.node(peer), f"10.2.{index}"
            self._link(node, f"{peer.name}-eth1", self.sink, SINK_INTERFACES[peer.name])
            run(node, f"ip address add {link}.1/24 dev {peer.name}-eth1")
            run(self.sink, f"ip address add {link}.2/24 dev {SINK_INTERFACES[peer.name]}")
            run(node, f"ip route add default via {link}.2")
            if peer is BACKUP:
                # Probes get no answer, but a ping at the prompt does, and outlives the other peer.
                run(self.sink, f"ip route add {SOURCE_SUBNET} via {link}.1")
                run(node, f"ip route add {SOURCE_SUBNET} via {ROUTER.address}")


def run(node: Node, command: str, stdin: str = "") -> str:
    """Run a command in a node, with no shell, and return its output."""
    process: subprocess.Popen[str] = node.popen(
        shlex.split(command), stdin=subprocess.PIPE, text=True
    )
    output, errors = process.communicate(stdin)
    if process.returncode:
        raise RunError(f"`{command}` failed on the lab's {node.name}: {errors.strip()}")
    return output
