"""The pipeline's tables as the engine sees them. `schema` builds and reads their entries by name.

A key lists a table's match fields, and an action its parameters, in the order of the P4 source.
An exact field is its value, a longest-prefix field a `Prefix`, and a ternary field two numbers:
value and mask, where an address has no family bit.
A table with ternary fields has the priority as the last number of its key.
"""

import enum
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeAlias

Key: TypeAlias = tuple[int, ...]
Ternary: TypeAlias = tuple[int, int]
"""A value and a mask."""

ANY: Ternary = 0, 0


def exact(value: int) -> Ternary:
    """The key's builder cuts the mask to the field's width."""
    return value, -1


class Meter(NamedTuple):
    bytes_per_s: int
    burst_bytes: int


class Action(NamedTuple):
    name: str
    arguments: tuple[int, ...] = ()
    metadata: bytes = b""
    """Stored with the entry, for the controller that comes after us."""
    meter: Meter | None = None


class Table(enum.StrEnum):
    """In the order of writing: an entry refers only to tables above its own."""

    LINK = "link"
    PORT_ROLE = "port_role"
    SEGMENT = "segment"
    SEGMENT6 = "segment6"
    ARP_SENDER = "arp_sender"
    ND_SENDER = "nd_sender"
    IPV6_PORT = "ipv6_port"
    CONTROL_QUEUE = "control_queue"
    NEXT_HOP = "next_hop"
    ECHO_RETURN = "echo_return"
    ECHO = "echo"
    ARMED = "armed"
    ECHO_CLOCK = "echo_clock"
    FALLBACK = "fallback"
    WITHHELD = "withheld"
    DIRECT = "direct"
    INBOUND_POLICY = "inbound_policy"
    INBOUND_POLICY6 = "inbound_policy6"
    OUTBOUND_POLICY = "outbound_policy"
    OUTBOUND_POLICY6 = "outbound_policy6"
    ACL_PEER = "acl_peer"
    ACL_PEER6 = "acl_peer6"
    ACL_RULE = "acl_rule"
    ACL = "acl"
    ACL6 = "acl6"
    ACL_VERSION = "acl_version"
    BACKUP_GROUP = "backup_group"
    FAST_REROUTE = "fast_reroute"
    TAG = "tag"
    SHARED_TAG = "shared_tag"
    BRIDGE = "bridge"
    MISDIRECTED = "misdirected"
    MISDIRECTED6 = "misdirected6"
    SOURCE = "source"
    LEARNING = "learning"
    MISS_PATH = "miss_path"
    ARP_RESPONDER = "arp_responder"
    ND_RESPONDER = "nd_responder"
    SHARED_ARP = "shared_arp"
    SHARED_ND = "shared_nd"
    DEAD_PORT = "dead_port"
    # These two are the replication engine's. Their action's arguments are ports.
    MULTICAST_GROUP = "multicast_group"
    CLONE_SESSION = "clone_session"
    # Last, because nothing else may wait for a million entries.
    CACHE_MISS = "cache_miss"
    CACHE_MISS6 = "cache_miss6"

    def __init__(self, name: str) -> None:
        self.too_large_to_audit = name in ("cache_miss", "cache_miss6")
        """A read would hold up a failover, so it is read once, after connecting. No metadata."""


Slot: TypeAlias = tuple[Table, Key]
Found: TypeAlias = Mapping[Table, Mapping[Key, Action]]
"""A switch's entries, to be read only."""

NO_ROUTER = 0
SHARED = 1023
"""In place of a participant's number: the tags that all share. No port has it."""
FLOOD_GROUP: Slot = Table.MULTICAST_GROUP, (1,)
TWIN_FLOOD_GROUP: Slot = Table.MULTICAST_GROUP, (2,)
CPU_SESSION: Slot = Table.CLONE_SESSION, (1,)
CPU_PORT = 255


def is_filled(found: Found) -> bool:
    """Whether a controller has written to this switch since it was last emptied."""
    return bool(found[Table.PORT_ROLE] or found[Table.LINK])


def replicate(ports: Iterable[int]) -> Action:
    """For the replication engine's tables, which no P4Info describes."""
    return Action("replicate", tuple(sorted(ports)))


class DropReason(enum.IntEnum):
    UNKNOWN_TAG = 1
    FOREIGN_TAG = 2
    UNKNOWN_GROUP = 3
    UNKNOWN_NEXT_HOP = 4
    BACK_TO_ROUTER = 5
    UNUSED_VIRTUAL_NEXT_HOP = 6
    SAME_PORT = 7
    RUNT = 8
    ACL_DENIED = 9
    ACL_RATE_LIMITED = 10
    NO_ROUTE = 11
    MISS_RATE_LIMITED = 12
    PROBE_ANSWER = 13
    FORGED_ARP = 14
    NOT_ANNOUNCED = 15
    NOT_IPV4 = 16
    LINK_LOCAL = 17
    FORGED_ND = 18
    INVALID_ND = 19
    NO_LINK = 20
    BAD_ECHO = 29
