"""The fields of a packet's headers that the ACL and both kinds of policy match."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import product
from typing import TypeAlias, TypedDict

from supercharger.config.acl import TCP, UDP
from supercharger.core.dataplane.entries import ANY, Ternary, exact
from supercharger.model.addresses import value_and_mask
from supercharger.model.five_tuple import Packet, Ports, Rule, port_blocks

WITH_PORTS = TCP, UDP

# The values of `meta.ports`.
_NO_PORTS, _PORTS_KNOWN, _LATER_FRAGMENT, _HIDDEN = map(exact, range(4))

PortMatch: TypeAlias = tuple[Ternary, Ternary, Ternary]
"""For `meta.ports`, the source port and the destination port."""

HIDDEN: PortMatch = _HIDDEN, ANY, ANY
"""An IPv6 packet whose extension headers go further than the parser does."""


class Headers(TypedDict):
    src: Ternary
    dst: Ternary
    protocol: Ternary
    ports: Ternary
    src_port: Ternary
    dst_port: Ternary


@lru_cache(1024)
def _port_matches(src: Ports, dst: Ports, fragments: bool) -> tuple[PortMatch, ...]:
    known = product([_PORTS_KNOWN], port_blocks(src), port_blocks(dst))
    return (*known, (_LATER_FRAGMENT, ANY, ANY)) if fragments else tuple(known)


def port_matches(rule: Rule, fragments: bool) -> tuple[PortMatch, ...]:
    """One for each entry. A later fragment shows no ports, and matches only with `fragments`."""
    if not rule.has_ports:
        return ((ANY, ANY, ANY),)
    if rule.protocol in (TCP & rule.protocol_mask, UDP & rule.protocol_mask):
        return _port_matches(rule.src_ports, rule.dst_ports, fragments)
    return ()


def matches(rule: Rule, fragments: bool = False) -> Iterator[Headers]:
    src, dst = value_and_mask(rule.src), value_and_mask(rule.dst)
    protocol = rule.protocol, rule.protocol_mask
    for kind, one, other in port_matches(rule, fragments):
        yield Headers(src=src, dst=dst, protocol=protocol, ports=kind, src_port=one, dst_port=other)


def parsed(packet: Packet, later_fragment: bool) -> Headers:
    """What the pipeline's parser finds in this packet."""
    src, dst, one, other, protocol = map(exact, packet)
    kind = _PORTS_KNOWN
    if later_fragment or packet.protocol not in WITH_PORTS:
        kind, one, other = _LATER_FRAGMENT if later_fragment else _NO_PORTS, exact(0), exact(0)
    return Headers(src=src, dst=dst, protocol=protocol, ports=kind, src_port=one, dst_port=other)
