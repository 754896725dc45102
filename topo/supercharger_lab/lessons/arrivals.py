"""Sends one packet to each of a few addresses, and sees by which peer it comes."""

import socket
import struct
import time
from collections.abc import Collection, Mapping, Sequence

from supercharger.model.addresses import Prefix, format_address, format_prefix
from supercharger_lab.addresses import PEERS
from supercharger_lab.infra import isolation
from supercharger_lab.infra.network import Network, run
from supercharger_lab.measure.datagrams import Sink

LOST = "lost"
DISCARD_PORT = 9

_PAYLOAD = struct.Struct("!II")  # The round's number, and the packet's.
_PATIENCE_S = 0.6


class Arrivals:
    def __init__(
        self, network: Network, addresses: Sequence[int], ports: Sequence[int] = (DISCARD_PORT,)
    ) -> None:
        names = [format_address(address) for address in addresses]
        network.give_to_sink(names)
        self._targets = [(name, port) for name in names for port in ports]
        self._round = 0
        with isolation.network_of(network.sink.pid):
            self._sinks = [Sink(port, _PAYLOAD.size) for port in ports]
        with isolation.network_of(network.source.pid):
            self._source = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)

    def sample(self) -> dict[tuple[str, int], str]:
        """For each address and port, a peer's name or `LOST`."""
        self._round += 1
        for number, target in enumerate(self._targets):
            self._source.sendto(_PAYLOAD.pack(self._round, number), target)
        ways = dict.fromkeys(self._targets, LOST)
        deadline = time.monotonic() + _PATIENCE_S
        while LOST in ways.values() and time.monotonic() < deadline:
            time.sleep(0.02)
            for payload, _, peer in (each for sink in self._sinks for each in sink.drain()):
                if len(payload) == _PAYLOAD.size:
                    sent_in, number = _PAYLOAD.unpack(payload)
                    if sent_in == self._round:
                        ways[self._targets[number]] = peer
        return ways

    def probe(self) -> None:
        """Send a packet to each test address, and say by which peer it came."""
        for (address, port), way in self.sample().items():
            service = "" if port == DISCARD_PORT else f"port {port:<5}"
            print(f"{address:<16}{service}{way}")


def carry_only_announced(network: Network, announcers: Mapping[Prefix, Collection[str]]) -> None:
    """The lab's peers pass everything on. Make each drop the prefixes that it does not announce."""
    for peer in PEERS:
        node = network.node(peer)
        onwards = run(node, "ip route show default").removeprefix("default").strip()
        lines = (
            f"route add {format_prefix(prefix)} {onwards}\n"
            if peer.name in names
            else f"route add blackhole {format_prefix(prefix)}\n"
            for prefix, names in announcers.items()
        )
        run(node, "ip -batch -", stdin="".join(lines))
