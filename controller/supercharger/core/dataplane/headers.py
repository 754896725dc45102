"""The fields of a packet's headers that the ACL and both kinds of policy match."""

from collections.abc import Iterator
from itertools import product
from typing import TypedDict

from supercharger.config.acl import TCP, UDP
from supercharger.core.dataplane.entries import ANY, Ternary, exact
from supercharger.model.five_tuple import Packet, Rule, port_blocks, ternary

WITH_PORTS = TCP, UDP

# The values of `meta.ports`.
_NO_PORTS, _PORTS_KNOWN, _LATER_FRAGMENT = map(exact, range(3))


class Headers(TypedDict):
    src: Ternary
    dst: Ternary
    protocol: Ternary
    ports: Ternary
    src_port: Ternary
    dst_port: Ternary


def matches(rule: Rule, fragments: bool = False) -> Iterator[Headers]:
    """One for each entry. A later fragment shows no ports, and matches only with `fragments`."""
    ports: list[tuple[Ternary, Ternary, Ternary]] = []
    if not rule.has_ports:
        ports = [(ANY, ANY, ANY)]
    elif any(protocol & rule.protocol_mask == rule.protocol for protocol in WITH_PORTS):
        ports += product([_PORTS_KNOWN], port_blocks(rule.src_ports), port_blocks(rule.dst_ports))
        ports += [(_LATER_FRAGMENT, ANY, ANY)] if fragments else []
    src, dst, protocol = ternary(rule.src), ternary(rule.dst), (rule.protocol, rule.protocol_mask)
    for kind, one, other in ports:
        yield Headers(src=src, dst=dst, protocol=protocol, ports=kind, src_port=one, dst_port=other)


def parsed(packet: Packet, later_fragment: bool) -> Headers:
    """What the pipeline's parser finds in this packet."""
    src, dst, one, other, protocol = map(exact, packet)
    kind = _PORTS_KNOWN
    if later_fragment or packet.protocol not in WITH_PORTS:
        kind, one, other = _LATER_FRAGMENT if later_fragment else _NO_PORTS, exact(0), exact(0)
    return Headers(src=src, dst=dst, protocol=protocol, ports=kind, src_port=one, dst_port=other)
