"""What the protocols tell the engine."""

import enum
from collections.abc import Collection, Sequence
from typing import NamedTuple, TypeAlias

from supercharger.model.addresses import Address, Family, Mac, Prefix, family_of
from supercharger.model.routes import Attributes
from supercharger.model.vrps import Vrps


class Update(NamedTuple):
    """Routes of one family, from or for a neighbour. Withdrawals apply first."""

    neighbour: Address
    attributes: Attributes | None
    announced: Sequence[Prefix] = ()
    withdrawn: Sequence[Prefix] = ()


class PathUpdate(NamedTuple):
    """Routes from a neighbour that sends several for a prefix (ADD-PATH, RFC 7911).

    Each prefix goes with the path identifier at the same place. Withdrawals apply first. An
    identifier means nothing but "the same route as before", and only with its prefix and session.
    """

    neighbour: Address
    attributes: Attributes | None
    announced: Sequence[Prefix] = ()
    announced_ids: Sequence[int] = ()
    withdrawn: Sequence[Prefix] = ()
    withdrawn_ids: Sequence[int] = ()


def named(family: Family, neighbour: Address) -> Family | None:
    """As an event's `family`. A session with IPv4 alone never names one."""
    return None if family is Family.IPV4 is family_of(neighbour) else family


class EndOfRib(NamedTuple):
    neighbour: Address
    family: Family | None = None
    """Here and below, None stands for the family of the neighbour's address."""


class SessionUp(NamedTuple):
    """One for each family that the session carries. One `SessionDown` ends them all."""

    neighbour: Address
    router_id: int = 0
    restart_time_s: int = 0
    """How long it asks us to keep its routes after a restart (RFC 4724)."""
    sends_end_of_rib: bool = False
    """It offered graceful restart, for whatever families, and so marks the end of its table."""
    kept_forwarding: bool = True
    """False if its OPEN does not set the forwarding-state bit for this family."""
    add_path: bool = False
    """We asked for all its paths, and it sends them for every family of the session."""
    family: Family | None = None
    refused: tuple[Family, ...] = ()
    """The families that we offered and it did not."""
    refuses_ipv6_next_hops: bool = False
    """We offered them for IPv4 routes (RFC 8950), and it did not."""


class Cease(enum.IntEnum):
    """Why a session is ended on purpose: the subcodes of RFC 4486 and RFC 9384."""

    TOO_MANY_PREFIXES = 1
    SHUTDOWN = 2
    DECONFIGURED = 3
    RESET = 4
    REJECTED = 5
    RECONFIGURED = 6
    COLLISION = 7
    OUT_OF_RESOURCES = 8
    HARD_RESET = 9
    BFD_DOWN = 10


class Loss(enum.Enum):
    """How a session ended, which tells whose fault it can be."""

    CLOSED = "closed"
    """A NOTIFICATION was sent or received, other than for the hold timer."""
    DROPPED = "dropped"
    """The neighbour closed or reset the connection without a word."""
    SILENT = "silent"
    """Nothing arrived in time: the neighbour is gone, or our own link is."""
    LOCAL = "local"
    """Our own speaker died. That says nothing about the neighbour."""


class SessionDown(NamedTuple):
    neighbour: Address
    reason: str
    loss: Loss = Loss.CLOSED


class Keepalive(NamedTuple):
    neighbour: Address


class Refresh(NamedTuple):
    """The neighbour asks for its routes again (RFC 2918)."""

    neighbour: Address
    family: Family | None = None


class Ignored(NamedTuple):
    """Input that was counted and not used, such as "ipv6" routes or a "malformed" UPDATE."""

    neighbour: Address
    kind: str
    number: int = 1
    detail: str = ""


BgpEvent: TypeAlias = (
    Update | PathUpdate | EndOfRib | SessionUp | SessionDown | Keepalive | Refresh | Ignored
)


class MonitorUp(NamedTuple):
    """A router has begun to report by BMP (RFC 7854). Its peers and their routes follow."""

    router: Address


class MonitorDown(NamedTuple):
    """The router's reports have ended, so all that they said is in doubt."""

    router: Address
    reason: str


class Monitored(NamedTuple):
    """What a router reports of one of its own sessions. Routes are those after its policy."""

    router: Address
    peer_asn: int
    peer_id: int
    """The peer's BGP identifier."""
    event: Update | PathUpdate | EndOfRib | SessionUp | SessionDown | Ignored
    """Its `neighbour` is the peer's address."""


BmpEvent: TypeAlias = MonitorUp | MonitorDown | Monitored


class VrpsChanged(NamedTuple):
    """These are the RPKI's data now."""

    vrps: Vrps
    prefixes: Collection[Prefix] | None = None
    """Those of the VRPs that have come or gone. None if there are too many to list."""


class BfdState(enum.Enum):
    UP = "up"
    QUIET = "quiet"
    """Still up, but half of the detection time has passed without a packet."""
    DOWN = "down"
    """Was up, and then timed out or was declared down by the neighbour."""
    ADMIN_DOWN = "admin-down"
    """Turned off on purpose, which says nothing about the path (RFC 5882, section 3.2)."""


class BfdEvent(NamedTuple):
    neighbour: Address
    state: BfdState
    witnessed: bool = False
    """With DOWN: some BFD packet arrived since this session fell quiet, so our own link works."""


class LinkState(NamedTuple):
    switch: int
    port: int
    up: bool | None
    """None if the switch does not know, or cannot be asked."""


class EchoReport(NamedTuple):
    """A switch's word on one next hop's echoes."""

    next_hop: int
    """Its number."""
    kind: int
    level: int
    round_trip_s: float = 0


class ArpSeen(NamedTuple):
    """The sender of ARP or of neighbour discovery, and the switch port on which it came in."""

    address: Address
    mac: Mac
    port: int
    to_mac: Mac = 0
    """Its target hardware address: in an answer, who asked."""
    vlan: int = 0
