"""What BGP says about a prefix."""

from typing import Literal, NamedTuple, TypeAlias

from supercharger.model.addresses import Address

AsPath: TypeAlias = tuple[int | tuple[int, ...], ...]
"""AS numbers, nearest first. An inner tuple is an AS_SET."""

LargeCommunity: TypeAlias = tuple[int, int, int]

BgpRole: TypeAlias = Literal["provider", "rs", "rs-client", "customer", "peer"]
"""What one end of a session is to the other (RFC 9234), in the order of their codes."""

GRACEFUL_SHUTDOWN = 0xFFFF_0000
LLGR_STALE = 0xFFFF_0006
BLACKHOLE = 0xFFFF_029A
NO_EXPORT = 0xFFFF_FF01
NO_ADVERTISE = 0xFFFF_FF02
NO_EXPORT_SUBCONFED = 0xFFFF_FF03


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
    large_communities: tuple[LargeCommunity, ...] = ()
    otc: int | None = None
    """Only to Customer (RFC 9234): the AS after which the route may only travel downhill."""

    def via(self, next_hop: Address, local_pref: int | None) -> "Attributes":
        """As they are passed on."""
        _, path, origin, med, _, communities, other, _, large, otc = self
        fields = next_hop, path, origin, med, local_pref, communities, other, (), large, otc
        return tuple.__new__(Attributes, fields)
