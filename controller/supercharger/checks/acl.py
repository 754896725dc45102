"""What `check` has to say about a list of rules."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby, product
from math import prod
from typing import TypeAlias

from supercharger.config import Config, NeighbourConfig
from supercharger.config.acl import TCP, UDP
from supercharger.config.checks import Problem
from supercharger.core.acl.entries import expand
from supercharger.core.acl.rules import AclRule, rules_of
from supercharger.core.dataplane.ids import numbers_in
from supercharger.model.addresses import (
    Address,
    Family,
    contains,
    family_of,
    first_address,
    host_prefix,
    last_address,
)
from supercharger.model.five_tuple import Ports, Rule

MAX_LISTED = 20
MAX_PIECES = 2000
"""The work that one rule may cost. Past it, the rule is taken to match something."""

_STEPS = 512
_BFD_PORT = 3784
_BFD_SOURCE_PORTS = 49152, 65535  # RFC 5881, section 4
_CLIENT_PORTS = 1024, 65535
_FEW_PORTS = 256
"""A connection that happens on so few closed ports only has to try again from another."""

# A set of packets: a range for each address and port, and a bit for each kind of packet.
# Bit N stands for protocol N, and the two above those for later fragments of TCP and UDP.
_Box: TypeAlias = tuple[tuple[tuple[int, int], ...], int]
_WITH_PORTS = 1 << TCP | 1 << UDP
_FRAGMENTS = {TCP: 1 << 256, UDP: 1 << 257}


def problems(config: Config, table_size: int, family: Family = Family.IPV4) -> Iterator[Problem]:
    """A list may take half of the table, so that the next one always fits beside it."""
    room = table_size // 2
    rules = rules_of(config)
    needed, which = 0, " for IPv6" if family is Family.IPV6 else ""
    for rule, keys in expand(rules, family=family):
        needed += len(keys)
        if needed > room:
            yield (
                ("acl",),
                f"the list is too long: the switch's {room} entries{which} run out at the rule "
                f"{rule.name}.\nThat is half of its table; a change needs the other half. "
                "Ranges of ports take several entries each.",
            )
            return


def warnings(config: Config) -> Iterator[str]:
    rules = rules_of(config)
    for section in config.acl:
        if section.file and section.file.flagged:
            yield (
                f"acl: {section.file.flagged} rules of {section.file.path} test TCP flags. "
                "They will match whatever the flags are."
            )
    dead = list(never_matching(rules))
    for rule, earlier in dead[:MAX_LISTED]:
        names = ", ".join(other.name for other in earlier[:3]) + (
            " and more" if earlier[3:] else ""
        )
        why = f"all its packets go to {names}" if earlier else "only tcp and udp have ports"
        yield f"acl: the rule {rule.name} can never match: {why}."
    if dead[MAX_LISTED:]:
        yield f"acl: {len(dead) - MAX_LISTED} more rules can never match."
    cut: dict[tuple[AclRule, str], dict[str, None]] = defaultdict(dict)
    for neighbour in config.neighbours if rules else ():
        for protocol, flow in _control_flows(config, neighbour):
            for rule, ports in _takers(rules, flow):
                harmless = protocol == "BGP" and ports < _FEW_PORTS
                if rule.action in ("deny", "rate-limit") and not harmless:
                    cut[rule, protocol][neighbour.name] = None
    for (rule, protocol), neighbours in cut.items():
        verb = "would cut" if rule.action == "deny" else "may, under load, cut"
        yield (
            f"acl: the rule {rule.name} {verb} {protocol} between the controller and "
            f"{', '.join(neighbours)}. Permit that traffic in an earlier rule."
        )


def never_matching(rules: Sequence[AclRule]) -> Iterator[tuple[AclRule, list[AclRule]]]:
    """Each rule that no packet reaches, with the earlier ones that together hide it."""
    hidden = {family: dict(_hidden(rules, family)) for family in Family}
    for place, rule in enumerate(rules):
        if all(place in hidden[family] for family in rule.families):
            hiding = {other for family in rule.families for other in hidden[family][place]}
            yield rule, [rules[each] for each in sorted(hiding)]


def _hidden(rules: Sequence[AclRule], family: Family) -> Iterator[tuple[int, set[int]]]:
    """The same for the packets of one family, by the rules' places."""
    places = [place for place, rule in enumerate(rules) if family in rule.families]
    boxes = [_box(rules[place], family) for place in places]
    index = _Index(boxes)
    for place, box in enumerate(boxes):
        # Nearly every rule has a corner to itself, which is much cheaper to see.
        if any(next(index.overlapping(corner, place), None) is None for corner in _corners(box)):
            continue
        rivals = {other: boxes[other] for other in index.overlapping(box, place)}
        if (hiding := _cover(box, rivals)) is not None:
            yield places[place], {places[other] for other in hiding}


def _corners(box: _Box) -> Iterator[_Box]:
    for kind in {box[1] & -box[1], 1 << box[1].bit_length() >> 1} - {0}:
        for corner in product(*map(set, box[0])):
            yield tuple((value, value) for value in corner), kind


class _Index:
    """Finds the rules that overlap a box. Sets of rules are the bits of a number."""

    def __init__(self, boxes: Sequence[_Box]) -> None:
        self._boxes = boxes
        self._fields = [
            (_AtMost([low for low, _ in ranges]), _AtMost([-high for _, high in ranges]))
            for ranges in zip(*(box[0] for box in boxes), strict=True)
        ]
        self._by_kinds: dict[int, int] = defaultdict(int)
        self._sharing: dict[int, int] = {}
        for place, (_, kinds) in enumerate(boxes):
            self._by_kinds[kinds] |= 1 << place

    def overlapping(self, box: _Box, before: int) -> Iterator[int]:
        ranges, kinds = box
        if kinds not in self._sharing:
            self._sharing[kinds] = sum(s for other, s in self._by_kinds.items() if other & kinds)
        found = self._sharing[kinds] & (1 << before) - 1
        for (starts, ends), (low, high) in zip(self._fields, ranges, strict=True):
            found = found and found & starts.at_most(high) & ends.at_most(-low)
        return (place for place in numbers_in(found) if _overlap(box, self._boxes[place]))


class _AtMost:
    """The places of the values up to a bound, and of a few above it.

    A set for every bound would take memory in the square of the list's length.
    """

    def __init__(self, values: Sequence[int]) -> None:
        self._bounds: list[int] = []
        self._sets: list[int] = []
        bits, step = bytearray(len(values) // 8 + 1), len(values) // _STEPS
        in_step = step
        order = sorted(range(len(values)), key=values.__getitem__)
        for value, group in groupby(order, values.__getitem__):
            places = list(group)
            in_step += len(places)
            if in_step > step:
                self._sets.append(int.from_bytes(bits, "little"))
                self._bounds.append(value)
                in_step = len(places)
            for place in places:
                bits[place >> 3] |= 1 << (place & 7)
        self._sets.append(int.from_bytes(bits, "little"))

    def at_most(self, bound: int) -> int:
        return self._sets[bisect_right(self._bounds, bound)]


def _box(rule: AclRule, family: Family) -> _Box:
    """Later fragments are left out of a rule with ports: they do not make it a useful one."""
    match = rule.match
    if match.protocol_mask == 0xFF:
        kinds = 1 << match.protocol
    else:
        kinds = sum(1 << n for n in range(256) if n & match.protocol_mask == match.protocol)
    if match.has_ports:
        kinds &= _WITH_PORTS
    else:
        kinds |= sum(bit for protocol, bit in _FRAGMENTS.items() if kinds >> protocol & 1)
    prefixes = (prefix or family.default_route for prefix in (match.src, match.dst))
    addresses = ((first_address(p), last_address(p)) for p in prefixes)
    return (*addresses, match.src_ports, match.dst_ports), kinds


def _overlap(one: _Box, other: _Box) -> bool:
    if not one[1] & other[1]:
        return False
    return all(a[0] <= b[1] and b[0] <= a[1] for a, b in zip(one[0], other[0], strict=True))


def _without(box: _Box, hole: _Box) -> Iterator[_Box]:
    """What is left of a box that overlaps the hole, in pieces that do not overlap."""
    ranges, kinds = list(box[0]), box[1]
    if kinds & ~hole[1]:
        yield box[0], kinds & ~hole[1]
    for field, (start, end) in enumerate(hole[0]):
        low, high = ranges[field]
        for piece in (low, start - 1), (end + 1, high):
            if piece[0] <= piece[1]:
                yield (*ranges[:field], piece, *ranges[field + 1 :]), kinds & hole[1]
        ranges[field] = max(low, start), min(high, end)


def _cover(box: _Box, rivals: dict[int, _Box]) -> set[int] | None:
    """Rivals that leave nothing of the box, or None if something is left."""
    for place, rival in rivals.items():
        if not any(_without(box, rival)):
            return {place}
    used: set[int] = set()
    pieces = [(box, list(rivals))] if box[1] else []
    for _ in range(MAX_PIECES):
        if not pieces:
            return used
        piece, places = pieces.pop()
        places = [place for place in places if _overlap(piece, rivals[place])]
        if not places:
            break
        # Lists go from the particular to the general, so the last rival cuts away the most.
        used.add(places[-1])
        pieces += [(rest, places[:-1]) for rest in _without(piece, rivals[places[-1]])]
    return None


def _control_flows(config: Config, neighbour: NeighbourConfig) -> Iterator[tuple[str, Rule]]:
    """Either end may open a session, from a port that is not known beforehand."""

    def flow(src: Address, dst: Address, src_ports: Ports, dst_ports: Ports, kind: int) -> Rule:
        return Rule(host_prefix(src), host_prefix(dst), src_ports, dst_ports, kind, 0xFF)

    openings: list[tuple[Address, Address, int]] = []
    for theirs in neighbour.bgp_sessions:
        ours = config.controller.addresses[family_of(theirs)]
        openings += (ours, theirs, neighbour.bgp_port), (theirs, ours, config.controller.bgp_port)
    for client, server, port in openings:
        yield "BGP", flow(client, server, _CLIENT_PORTS, (port, port), TCP)
        yield "BGP", flow(server, client, (port, port), _CLIENT_PORTS, TCP)
        if neighbour.bfd:
            yield "BFD", flow(client, server, _BFD_SOURCE_PORTS, (_BFD_PORT, _BFD_PORT), UDP)


def _takers(rules: Sequence[AclRule], flow: Rule) -> Iterator[tuple[AclRule, int]]:
    """The rules that take some of a flow between two hosts, and how many pairs of its ports."""
    src, dst = first_address(flow.src), first_address(flow.dst)
    family = family_of(dst)
    left, anywhere = [_box(AclRule("", flow, ""), family)], family.default_route
    for rule in (rule for rule in rules if family in rule.families):
        if contains(rule.match.src or anywhere, src) and contains(rule.match.dst or anywhere, dst):
            box = _box(rule, family)
            if taken := [piece for piece in left if _overlap(piece, box)]:
                before = _port_pairs(left)
                left = [piece for piece in left if not _overlap(piece, box)]
                left += [rest for piece in taken for rest in _without(piece, box)]
                yield rule, before - _port_pairs(left)


def _port_pairs(boxes: list[_Box]) -> int:
    return sum(prod(high - low + 1 for low, high in ranges[2:]) for ranges, _ in boxes)
