"""Starts the lab's switches, and kills one."""

import contextlib
import fcntl
import socket
import struct
from functools import partial

from supercharger_lab.infra import isolation, switches
from supercharger_lab.infra.network import Network
from supercharger_lab.infra.processes import Priority, Processes
from supercharger_lab.infra.redundancy import SWITCH

_SIOCSIFFLAGS = 0x8914
_INTERFACE_REQUEST = struct.Struct("@16sH22x")
_IFF_UP, _IFF_NOARP = 0x1, 0x80


class Datapaths:
    def __init__(self, processes: Processes, network: Network, kind: switches.SwitchKind) -> None:
        self._processes = processes
        self._network = network
        self._kind = kind
        for name in network.ports:
            self.start(name)

    def start(self, name: str) -> None:
        """It begins with no pipeline."""
        network = self._network
        command = switches.command(self._kind, network.ports[name], network.shape.grpc(name))
        # Mininet would look for our working directory behind a private /tmp.
        with contextlib.chdir("/" if self._kind == "bmv2" else "."):
            self._processes.start(name, network.mininet[name], command, Priority.HARDWARE)

    def wait(self) -> None:
        for name in self._network.ports:
            self._processes.wait(name, partial(switches.listens, self._network.shape.grpc(name)))

    def kill(self, name: str) -> None:
        """As a power failure: it forwards no more, and then its links lose their carriers."""
        self._processes.kill(name)
        self._set_links(name, up=False)

    def revive(self, name: str) -> None:
        self._set_links(name, up=True)
        self.start(name)
        self.wait()

    def _set_links(self, name: str, *, up: bool) -> None:
        # Starting `ip` would take longer than the failure that is being measured.
        with isolation.network_of(self._network.mininet[name].pid), socket.socket() as kernel:
            for interface in self._network.ports[name].values():
                request = _INTERFACE_REQUEST.pack(interface.encode(), _IFF_NOARP | _IFF_UP * up)
                fcntl.ioctl(kernel, _SIOCSIFFLAGS, request)
        if self._network.shape.two_switches and name == SWITCH:
            for station in self._network.shape.stations:
                self._network.flood_on_second(station, on=not up)
