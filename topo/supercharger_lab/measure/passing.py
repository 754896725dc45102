"""How long one update takes from the preferred peer, through the controller, to the router."""

import random
import socket
import time
from typing import NamedTuple

from supercharger.bgp.wire import messages
from supercharger.bgp.wire.updates import UpdateDecoder
from supercharger.errors import RunError
from supercharger.model.addresses import Family, Prefix, format_prefix
from supercharger.model.events import Update
from supercharger_lab.addresses import CONTROLLER, PREFERRED, ROUTER, Station
from supercharger_lab.infra import isolation, sockets
from supercharger_lab.inputs.tables import Table
from supercharger_lab.lab import Lab

_PAUSE_S = 0.01
_GIVE_UP_S = 10


class Delays(NamedTuple):
    """In milliseconds."""

    controller: list[float]
    """From the controller's interface back to it: ExaBGP if it is used, the engine, the feed."""
    peer_to_router: list[float]
    """From just before the peer encodes the update. That adds two passes through the switch."""


def measure(lab: Lab, table: Table, count: int) -> Delays:
    """Prefixes take turns to get a longer path, to be withdrawn, and to have their route back."""
    rng, delays = random.Random(0), Delays([], [])
    prefixes = rng.choices(table.shared(), k=-(-count // 3))
    with _tap(lab, CONTROLLER) as controller, _tap(lab, ROUTER) as router:
        for prefix in prefixes:
            route = table.preferred.routes[prefix]
            longer = route._replace(as_path=route.as_path[:1] + route.as_path)
            for attributes in longer, None, route:
                # At random, so as to meet whatever the controller does on its timers.
                time.sleep(rng.uniform(0, _PAUSE_S))
                sent = lab.players[PREFERRED].update(prefix, attributes)
                # Looking sooner would take a core from those who are being timed.
                time.sleep(_PAUSE_S / 2)
                arrived = _seen(router, CONTROLLER, prefix)
                came = _seen(controller, PREFERRED, prefix)
                delays.controller.append((_seen(controller, CONTROLLER, prefix) - came) / 1e6)
                delays.peer_to_router.append((arrived - sent) / 1e6)
    return delays


def _tap(lab: Lab, station: Station) -> socket.socket:
    with isolation.network_of(lab.network.node(station).pid):
        tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
        tap.setsockopt(socket.SOL_SOCKET, sockets.SO_TIMESTAMPNS, 1)
        tap.setsockopt(socket.SOL_SOCKET, sockets.SO_RCVBUFFORCE, 16 << 20)
        tap.bind((station.interface, sockets.ETH_P_ALL))
    tap.settimeout(_GIVE_UP_S)
    return tap


def _seen(tap: socket.socket, sender: Station, prefix: Prefix) -> int:
    """When the kernel had that station's next UPDATE for the prefix, in nanoseconds."""
    deadline = time.monotonic() + _GIVE_UP_S
    while time.monotonic() < deadline:
        packet, ((_, _, stamp),), _, (_, protocol, *_) = tap.recvmsg(1 << 16, 64)
        if protocol == Family.IPV4.ether_type and prefix in _prefixes_in(packet, sender):
            return sockets.nanoseconds(stamp)
    raise RunError(f"{sender.name}'s update for {format_prefix(prefix)} was never seen.")


def _prefixes_in(packet: bytes, sender: Station) -> list[Prefix]:
    """Those of an UPDATE that begins a segment, as one on its own does."""
    if packet[9] != socket.IPPROTO_TCP or socket.inet_ntoa(packet[12:16]) != sender.address:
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
