"""How long one update takes from the preferred peer, through the controller, to the router."""

import random
import socket
import struct
import time

from supercharger.bgp import messages
from supercharger.bgp.updates import UpdateDecoder
from supercharger.errors import RunError
from supercharger.model import Prefix, Update, format_prefix
from supercharger_lab import isolation, sockets
from supercharger_lab.addresses import CONTROLLER, PREFERRED, ROUTER
from supercharger_lab.lab import Lab
from supercharger_lab.tables import Table

_ETH_P_IP = 0x0800
_TIMESPEC = struct.Struct("@ll")
_PAUSE_S = 0.01
_GIVE_UP_S = 10


def delays_ms(lab: Lab, table: Table, count: int) -> list[float]:
    """Prefixes take turns to get a longer path, to be withdrawn, and to have their route back.

    A delay runs from just before the peer encodes the update until the kernel has it on the
    router's interface, so it includes two passes through the switch.
    """
    with isolation.network_of(lab.network.node(ROUTER).pid):
        tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
        tap.bind((ROUTER.interface, _ETH_P_IP))
    rng, shared, delays = random.Random(0), table.shared(), []
    with tap:
        tap.setsockopt(socket.SOL_SOCKET, sockets.SO_TIMESTAMPNS, 1)
        tap.settimeout(_GIVE_UP_S)
        for prefix in rng.choices(shared, k=-(-count // 3)):
            route = table.preferred.routes[prefix]
            longer = route._replace(as_path=route.as_path[:1] + route.as_path)
            for attributes in longer, None, route:
                # At random, so as to meet whatever the controller does on its timers.
                time.sleep(rng.uniform(0, _PAUSE_S))
                sent = lab.players[PREFERRED].update(prefix, attributes)
                delays.append((_arrival(tap, prefix) - sent) / 1e6)
    return delays


def _arrival(tap: socket.socket, prefix: Prefix) -> int:
    deadline = time.monotonic() + _GIVE_UP_S
    while time.monotonic() < deadline:
        packet, ((_, _, stamp),), _, _ = tap.recvmsg(1 << 16, 64)
        if prefix in _prefixes_in(packet):
            seconds, nanoseconds = _TIMESPEC.unpack(stamp)
            return int(seconds * 1_000_000_000 + nanoseconds)
    raise RunError(f"The update for {format_prefix(prefix)} never reached the router.")


def _prefixes_in(packet: bytes) -> list[Prefix]:
    """Those of an UPDATE from the controller that begins a segment, as one on its own does."""
    if packet[9] != socket.IPPROTO_TCP or socket.inet_ntoa(packet[12:16]) != CONTROLLER.address:
        return []
    segment = packet[4 * (packet[0] & 0xF) : int.from_bytes(packet[2:4])]
    data = segment[4 * (segment[12] >> 4) :]
    if len(data) < messages.HEADER_SIZE or not data.startswith(b"\xff" * 16):
        return []
    kind, size = messages.read_header(data)
    if kind != messages.UPDATE or size > len(data):
        return []
    events = UpdateDecoder(0, internal=True).decode(data[messages.HEADER_SIZE : size])
    return [p for e in events if isinstance(e, Update) for p in (*e.announced, *e.withdrawn)]
