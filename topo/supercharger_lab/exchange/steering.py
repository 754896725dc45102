"""Sends TCP segments from A's source, and sees by which router each reaches the sink."""

import socket
import struct
from collections.abc import Sequence
from contextlib import suppress

from supercharger.model.addresses import Address, format_address
from supercharger_lab.exchange.lab import EXITS
from supercharger_lab.infra import isolation, sockets
from supercharger_lab.lab import Lab
from supercharger_lab.measure.datagrams import ip_header

_RESET = 0x04
# The protocol, the destination and its port, in an IP header without options and TCP's after it.
_SEEN = struct.Struct("!9xB6xI2xH")


def _segment(address: Address, port: int) -> bytes:
    """A reset, which no host answers."""
    ip = ip_header(address, socket.IPPROTO_TCP)
    return ip + struct.pack("!HH8xBB6x", 40_000, port, 0x50, _RESET)


def exits(lab: Lab, address: Address, ports: Sequence[int]) -> dict[str, str]:
    """For each port, the routers that its segments came by."""
    network = lab.network
    network.give_to_sink([format_address(address)])
    with isolation.network_of(network.source.pid):
        sender = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW)
    with isolation.network_of(network.sink.pid):
        tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(sockets.ETH_P_IP))
    tap.setblocking(False)
    seen: dict[int, set[str]] = {port: set() for port in ports}

    def all_came() -> bool:
        with suppress(BlockingIOError):
            while True:
                packet, (interface, *_) = tap.recvfrom(_SEEN.size)
                protocol, target, port = _SEEN.unpack(packet.ljust(_SEEN.size))
                if (protocol, target) == (socket.IPPROTO_TCP, address) and port in seen:
                    seen[port].add(EXITS[interface])
        if all(seen.values()):
            return True
        for port in ports:
            sender.sendto(_segment(address, port), (format_address(address), 0))
        return False

    with sender, tap:
        lab.processes.wait(f"TCP segments to {format_address(address)}", all_came)
    return {str(port): " and ".join(sorted(routers)) for port, routers in seen.items()}
