"""The list of rules, and which of them a packet meets."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from supercharger.config import Config
from supercharger.config.acl import PROTOCOLS, AclSection
from supercharger.core.dataplane.headers import WITH_PORTS
from supercharger.model.addresses import (
    Address,
    Family,
    Prefix,
    contains,
    family_of,
    format_prefix,
    is_ipv6,
    stand_in,
)
from supercharger.model.five_tuple import ANY_PORT, Packet, Ports, Rule

DEFAULT_BURST_S = 0.1
SMALLEST_DEFAULT_BURST = 10_000
"""Bytes: a jumbo frame must fit, or none would ever pass."""
LARGEST_DEFAULT_BURST = 1 << 30


class AclRule(NamedTuple):
    name: str
    match: Rule
    action: str
    peer: Address = 0
    """Its `handle_of`."""
    rate: int = 0
    """In bits a second."""
    burst_bytes: int = 0
    families: tuple[Family, ...] = (Family.IPV4,)

    @property
    def takes_fragments(self) -> bool:
        """Whether a later fragment, which shows no ports, matches on the other fields alone.

        What lets a datagram's first fragment through must let the rest follow. What denies the
        first needs no more, as the rest cannot be put together without it.
        """
        return self.action != "deny" or not self.match.has_ports

    @property
    def takes_hidden(self) -> bool:
        """Whether IPv6 that hides its protocol needs an entry more, so as not to get past."""
        return self.action == "deny" and bool(self.match.protocol_mask or self.match.has_ports)

    def matches(self, packet: Packet, later_fragment: bool = False) -> bool:
        ends = (self.match.src, packet.src), (self.match.dst, packet.dst)
        if family_of(packet.dst) not in self.families:
            return False
        if any(prefix and not contains(prefix, address) for prefix, address in ends):
            return False
        match = self.match._replace(src=0, dst=0)
        if match.has_ports and packet.protocol not in WITH_PORTS:
            return False
        if later_fragment:
            without_ports = match._replace(src_ports=ANY_PORT, dst_ports=ANY_PORT)
            return self.takes_fragments and without_ports.matches(packet)
        return match.matches(packet)


def handle_of(addresses: Iterable[Address]) -> Address:
    """The 32 bits by which the switch knows a peer: its IPv4 address, or the stand-in for one."""
    address = min(addresses)
    return stand_in(address) if is_ipv6(address) else address


def rules_of(config: Config) -> tuple[AclRule, ...]:
    peers = config.named_peers
    rules = []
    for number, section in enumerate(config.acl, 1):
        peer = handle_of(peers[section.peer]) if section.peer else 0
        rate, burst = section.rate or 0, section.burst_bytes or 0
        if rate and not burst:
            burst = max(int(rate / 8 * DEFAULT_BURST_S), SMALLEST_DEFAULT_BURST)
            burst = min(burst, LARGEST_DEFAULT_BURST)
        # A ClassBench file has IPv4 alone.
        families = section.families({Family.IPV4, *(() if section.file else config.families)})
        for name, match in _matches(section, number):
            rules.append(AclRule(name, match, section.action, peer, rate, burst, families))
    return tuple(rules)


def _matches(section: AclSection, number: int) -> Iterator[tuple[str, Rule]]:
    if file := section.file:
        name = section.name or file.path.name
        yield from zip((f"{name}:{line}" for line in file.lines), file.rules, strict=True)
    else:
        yield section.name or f"acl[{number}]", section.rule


def rule_for(
    rules: Iterable[AclRule], packet: Packet, later_fragment: bool = False
) -> AclRule | None:
    """The rule that the switch applies to this packet. With none, it is permitted."""
    return next((rule for rule in rules if rule.matches(packet, later_fragment)), None)


def describe(match: Rule) -> str:
    """Such as "udp from any port 53 to 192.0.2.0/24"."""
    if match.protocol_mask == 0xFF:
        protocol = protocol_name(match.protocol)
    elif match.protocol_mask:
        protocol = f"protocol {match.protocol:#04x}/{match.protocol_mask:#04x}"
    else:
        protocol = "ip"
    source, target = _end(match.src, match.src_ports), _end(match.dst, match.dst_ports)
    return f"{protocol} from {source} to {target}"


def protocol_name(number: int) -> str:
    return next((name for name in PROTOCOLS if PROTOCOLS[name] == number), f"protocol {number}")


def _end(prefix: Prefix, ports: Ports) -> str:
    text = format_prefix(prefix) if prefix else "any"
    if ports == ANY_PORT:
        return text
    return f"{text} port {ports[0]}" + (f"-{ports[1]}" if ports[1] > ports[0] else "")
