"""Addresses, prefixes, routes and the events that carry them.

Addresses and prefixes are plain integers: a million of them cost little, and the garbage
collector never looks at them. Each carries its family in a bit above the address.
"""

import enum
import socket
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

Address: TypeAlias = int
"""An IPv4 address as it is, or an IPv6 address with `IPV6` set."""

Prefix: TypeAlias = int
"""`address << 8 | length` with no host bits, so a prefix sorts before those that it covers."""

Mac: TypeAlias = int

AsPath: TypeAlias = tuple[int | tuple[int, ...], ...]
"""AS numbers, nearest first. An inner tuple is an AS_SET."""

IPV6 = 1 << 128
BROADCAST: Mac = 0xFFFF_FFFF_FFFF
NETMASKS = tuple(0xFFFF_FFFF << (32 - length) & 0xFFFF_FFFF for length in range(33))

GRACEFUL_SHUTDOWN = 0xFFFF_0000
LLGR_STALE = 0xFFFF_0006
BLACKHOLE = 0xFFFF_029A
NO_EXPORT = 0xFFFF_FF01
NO_ADVERTISE = 0xFFFF_FF02
NO_EXPORT_SUBCONFED = 0xFFFF_FF03


def is_ipv6(address: Address) -> bool:
    return address >= IPV6


def parse_address(text: str) -> Address:
    try:
        if ":" in text:
            return IPV6 | int.from_bytes(socket.inet_pton(socket.AF_INET6, text))
        return int.from_bytes(socket.inet_pton(socket.AF_INET, text))
    except (OSError, ValueError):
        raise ValueError(f"{text!r} is not an IP address") from None


def format_address(address: Address) -> str:
    if is_ipv6(address):
        return socket.inet_ntop(socket.AF_INET6, (address ^ IPV6).to_bytes(16))
    return socket.inet_ntoa(address.to_bytes(4))


def _host_bits(address: Address, length: int) -> int:
    return (128 if is_ipv6(address) else 32) - length


def make_prefix(address: Address, length: int) -> Prefix:
    """The prefix of that length around `address`: host bits are masked."""
    host_bits = _host_bits(address, length)
    if length < 0 or host_bits < 0:
        raise ValueError(f"/{length} is not a prefix length for {format_address(address)}")
    return address >> host_bits << host_bits << 8 | length


def parse_prefix(text: str) -> Prefix:
    address, _, length = text.partition("/")
    if not (length.isascii() and length.isdigit()):
        raise ValueError(f"{text!r} is not a prefix such as 192.0.2.0/24")
    return make_prefix(parse_address(address), int(length))


def format_prefix(prefix: Prefix) -> str:
    return f"{format_address(prefix >> 8)}/{prefix & 0xFF}"


def first_address(prefix: Prefix) -> Address:
    return prefix >> 8


def last_address(prefix: Prefix) -> Address:
    return prefix >> 8 | (1 << _host_bits(prefix >> 8, prefix & 0xFF)) - 1


def prefix_length(prefix: Prefix) -> int:
    return prefix & 0xFF


def contains(prefix: Prefix, address: Address) -> bool:
    return prefix >> 8 <= address <= last_address(prefix)


def parse_mac(text: str) -> Mac:
    """Read 02:00:5e:00:53:01, 02-00-5E-00-53-01 or 0200.5e00.5301."""
    digits = text.translate(str.maketrans("", "", ":-."))
    if len(digits) != 12 or digits.strip("0123456789abcdefABCDEF"):
        raise ValueError(f"{text!r} is not a MAC address such as 00:00:5e:00:53:01")
    return int(digits, 16)


def format_mac(mac: Mac) -> str:
    return mac.to_bytes(6).hex(":")


def is_multicast_mac(mac: Mac) -> bool:
    return bool(mac >> 40 & 1)


def format_path(path: AsPath) -> str:
    return " ".join(
        str(hop) if isinstance(hop, int) else "{" + ",".join(map(str, hop)) + "}" for hop in path
    )


def without_prepends(path: AsPath, asn: int) -> AsPath:
    """The path beyond that AS. It is empty for a prefix of the AS's own."""
    while path and path[0] == asn:
        path = path[1:]
    return path


ORIGINS = ("IGP", "EGP", "INCOMPLETE")


class Attributes(NamedTuple):
    """What a neighbour says about a prefix."""

    next_hop: Address
    as_path: AsPath
    origin: int = 0
    """An index into `ORIGINS`."""
    med: int | None = None
    local_pref: int | None = None
    communities: tuple[int, ...] = ()
    other: bytes = b""
    """Every other attribute that is passed on, in wire format with four-byte AS numbers."""
    reflected_from: tuple[int, ...] = ()
    """ORIGINATOR_ID and then CLUSTER_LIST (RFC 4456). They are read, and never sent."""


class Update(NamedTuple):
    """IPv4 routes from or for a neighbour. Withdrawals apply first."""

    neighbour: Address
    attributes: Attributes | None
    announced: Sequence[Prefix] = ()
    withdrawn: Sequence[Prefix] = ()


class EndOfRib(NamedTuple):
    neighbour: Address


class SessionUp(NamedTuple):
    neighbour: Address
    router_id: int = 0
    restart_time_s: int = 0
    """How long it asks us to keep its routes after a restart (RFC 4724)."""
    sends_end_of_rib: bool = False
    """It offered graceful restart, for whatever families, and so marks the end of its table."""
    kept_forwarding: bool = True
    """False if its OPEN does not set the forwarding-state bit for IPv4 unicast."""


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


class Ignored(NamedTuple):
    """Input that was counted and not used, such as "ipv6" routes or a "malformed" UPDATE."""

    neighbour: Address
    kind: str
    number: int = 1
    detail: str = ""


BgpEvent: TypeAlias = Update | EndOfRib | SessionUp | SessionDown | Keepalive | Refresh | Ignored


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


class ArpSeen(NamedTuple):
    """The sender of an ARP packet, and the switch port on which it came in."""

    address: Address
    mac: Mac
    port: int
    to_mac: Mac = 0
    """Its target hardware address: in an answer, who asked."""
