"""Sends TCP segments from A's source, and sees by which router each reaches the sink."""

import socket
import struct
from collections.abc import Sequence
from contextlib import suppress

from supercharger.model.addresses import Address, Family, family_of, format_address, pack_address
from supercharger_lab.exchange.lab import EXITS
from supercharger_lab.infra import isolation
from supercharger_lab.lab import Lab
from supercharger_lab.measure.datagrams import ip_header, raw_socket

_RESET = 0x04
# The protocol, the destination and its port, in an IP header without options and TCP's after it.
_SEEN = {Family.IPV4: struct.Struct("!9xB6x4s2xH"), Family.IPV6: struct.Struct("!6xB17x16s2xH")}


def _segment(address: Address, port: int) -> bytes:
    """A reset, which no host answers."""
    ip = ip_header(address, socket.IPPROTO_TCP)
    return ip + struct.pack("!HH8xBB6x", 40_000, port, 0x50, _RESET)


def exits(lab: Lab, address: Address, ports: Sequence[int]) -> dict[str, str]:
    """For each port, the routers that its segments came by."""
    network, family = lab.network, family_of(address)
    layout, wanted = _SEEN[family], (socket.IPPROTO_TCP, pack_address(address))
    network.give_to_sink([format_address(address)])
    with isolation.network_of(network.source.pid):
        sender = raw_socket(family, socket.IPPROTO_TCP)
    with isolation.network_of(network.sink.pid):
        tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(family.ether_type))
    tap.setblocking(False)
    seen: dict[int, set[str]] = {port: set() for port in ports}

    def all_came() -> bool:
        with suppress(BlockingIOError):
            while True:
                packet, (interface, *_) = tap.recvfrom(layout.size)
                protocol, target, port = layout.unpack(packet.ljust(layout.size))
                if (protocol, target) == wanted and port in seen:
                    seen[port].add(EXITS[interface])
        if all(seen.values()):
            return True
        for port in ports:
            sender.sendto(_segment(address, port), (format_address(address), 0))
        return False

    with sender, tap:
        lab.processes.wait(f"TCP segments to {format_address(address)}", all_came)
    return {str(port): " and ".join(sorted(routers)) for port, routers in seen.items()}
