"""BGP neighbours, for `show peers` and the metrics."""

from typing import NotRequired, TypedDict

from supercharger.core.engine import Engine
from supercharger.core.routing.neighbours import Neighbour
from supercharger.model.addresses import format_address, format_mac
from supercharger.views.echoes import EchoRow, echoes


class Sent(TypedDict, total=False):
    """What a router has been sent."""

    prefixes: int
    protected: int
    pending: int


class NeighbourRow(Sent, EchoRow):
    name: str
    family: str
    address: str
    up: bool
    state: str
    end_of_rib: bool
    bfd: str
    bfd_failures: int
    failures: int
    last_error: str | None
    mac: str | None
    port: int | None
    ignored: dict[str, int]
    routes: int
    rejected: dict[str, int]
    drained: bool
    asn: NotRequired[int]
    exported: NotRequired[int]
    misdirected: NotRequired[int]
    participant: NotRequired[str]
    link: NotRequired[str | None]
    add_path: NotRequired[bool]
    bmp: NotRequired[bool]
    doubt: NotRequired[str | None]
    """Beside the router: why we may not know all its routes, and so send no copies."""


def neighbour(engine: Engine, neighbour: Neighbour) -> NeighbourRow:
    session, address = neighbour.session, neighbour.host_address
    place = engine.adjacencies.locate(address)
    waiting = "held" if neighbour.stale else "down" if neighbour.failures else "waiting"
    wrong_mac = engine.segment.pins.cause(neighbour.address)
    state = "wrong_mac" if wrong_mac else neighbour.health.name.lower()
    hop = None if neighbour.is_router else engine.hops.by_address.get(neighbour.address)
    state = "no_echoes" if hop and hop.silent and state == "up" else state
    row: NeighbourRow = {
        "name": neighbour.name,
        "family": neighbour.family.value,
        "address": format_address(address),
        "up": session is not None,
        "state": state if session else waiting,
        "end_of_rib": bool(session and session.complete),
        "bfd": ("up" if neighbour.session_end.bfd_up else "down")
        if neighbour.settings.bfd
        else "off",
        "bfd_failures": neighbour.session_end.bfd_failures,
        "failures": neighbour.failures,
        "last_error": wrong_mac or neighbour.last_error,
        "mac": format_mac(place[0]) if place else None,
        "port": place[1] if place else None,
        "ignored": dict(neighbour.ignored),
        "routes": neighbour.prefixes,
        "rejected": dict(neighbour.rejected),
        "drained": neighbour.drained,
    }
    if hop:
        row |= echoes(engine, hop)  # type: ignore[typeddict-item]
    return row
