"""A topology in Mininet: a P4 switch for each node, and two hosts as far apart as can be."""

import contextlib
import socket
from functools import partial

from mininet.node import Node

from supercharger_lab.infra import isolation, switches
from supercharger_lab.infra.network import empty_mininet, run, set_kernel
from supercharger_lab.infra.processes import Processes
from supercharger_lab.reactive.wiring import HOST_PORT, Wiring

ADDRESSES = ("10.3.0.1", "10.3.0.2")

_INTERFACE = "eth0"
_AN_HOUR_S = 3600


class Network:
    def __init__(self, wiring: Wiring, kind: switches.SwitchKind, processes: Processes) -> None:
        self._mininet = empty_mininet()
        # Some builds of BMv2 take a fixed TCP port and a fixed socket in /tmp, so each switch
        # has namespaces of its own, and P4Runtime runs over Unix sockets.
        private = isolation.own_tmp() if kind == "bmv2" else []
        nodes = [self._add(f"s{switch + 1}", private) for switch in wiring.switches]
        self.sockets = [isolation.RUN / f"{node.name}.sock" for node in nodes]
        for (one, its_port), (other, other_port) in wiring.links:
            self._link(nodes[one], f"port{its_port}", nodes[other], f"port{other_port}")
        self._hosts = [
            self._add_host(name, address, nodes[switch])
            for name, address, switch in zip(
                ("source", "sink"), ADDRESSES, wiring.topology.farthest, strict=True
            )
        ]
        for switch, node in enumerate(nodes):
            ports = {port: f"port{port}" for port in wiring.ports(switch)}
            command = switches.command(kind, ports, f"unix:{self.sockets[switch]}")
            # Mininet would look for our working directory behind the private /tmp.
            with contextlib.chdir("/" if private else "."):
                processes.start(node.name, node, command)
        for node, path in zip(nodes, self.sockets, strict=True):
            processes.wait(f"switch {node.name}", partial(switches.listens, f"unix:{path}"))

    def fresh_sockets(self) -> list[socket.socket]:
        """A UDP socket on each host, connected to the other. Neither host knows the other's MAC."""
        sockets = []
        for host, address in zip(self._hosts, ADDRESSES, strict=True):
            run(host, "ip neighbour flush all")
            with isolation.network_of(host.pid):
                sockets.append(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
            sockets[-1].bind((address, 0))
        for one, other in (sockets, sockets[::-1]):
            one.connect(other.getsockname())
            one.setblocking(False)
        return sockets

    def _add(self, name: str, private: list[str]) -> Node:
        node = self._mininet.addHost(name, ip=None, privateDirs=private)
        # Neighbour discovery would be counted with the flow's messages.
        set_kernel(node, {"ipv6/conf/default/disable_ipv6": 1})
        return node

    def _add_host(self, name: str, address: str, switch: Node) -> Node:
        host = self._add(name, [])
        self._link(host, _INTERFACE, switch, f"port{HOST_PORT}")
        run(host, f"ip address add {address}/24 dev {_INTERFACE}")
        # A software switch copies frames as they are, so they must have their checksums.
        run(host, f"ethtool --offload {_INTERFACE} tx off")
        # The model has one ARP exchange. However slow the machine, the hosts must not add more.
        timers = {"retrans_time_ms": _AN_HOUR_S * 1000, "delay_first_probe_time": _AN_HOUR_S}
        set_kernel(host, {f"ipv4/neigh/{_INTERFACE}/{key}": each for key, each in timers.items()})
        return host

    def _link(self, one: Node, its_name: str, other: Node, other_name: str) -> None:
        self._mininet.addLink(one, other, intfName1=its_name, intfName2=other_name)
