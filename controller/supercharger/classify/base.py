"""What the classifiers share, and the one cost model by which they are compared.

A memory access is one node visited, or one rule examined. Memory is counted as a compact
implementation would lay it out, not as Python does.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

from supercharger.model.addresses import Prefix, first_address, last_address
from supercharger.model.five_tuple import Packet, Rule

POINTER_BYTES = 4
NUMBER_BYTES = 4
PREFIX_BYTES = 5
PORTS_AND_PROTOCOL_BYTES = 10
LISTED_RULE_BYTES = NUMBER_BYTES + PORTS_AND_PROTOCOL_BYTES + POINTER_BYTES
"""A rule in a node's linked list. The way to the node has settled its prefixes."""

NO_MATCH = 1 << 32
"""During a search, the number that every rule beats."""

Listed: TypeAlias = tuple[int, int, int, int, int, int, int]
"""A rule's number, both ends of its source and destination ports, its protocol and mask."""

Targets: TypeAlias = dict[Prefix, list[Listed]]
"""The rules of one source prefix, by destination prefix, each list in order."""


class TooLargeError(Exception):
    """The rules would take more memory than this algorithm allows itself."""


class Match(NamedTuple):
    rule: int
    """From 1, or 0 if none matches."""
    accesses: int


class Classifier(ABC):
    memory_bytes: int

    @abstractmethod
    def __init__(self, rules: Sequence[Rule]) -> None: ...

    @abstractmethod
    def search(self, packet: Packet) -> Match:
        """The first rule that matches, and what it took to find it."""


def by_prefixes(rules: Iterable[Rule]) -> dict[Prefix, Targets]:
    sources: dict[Prefix, Targets] = {}
    for number, rule in enumerate(rules, 1):
        listed = number, *rule.src_ports, *rule.dst_ports, rule.protocol, rule.protocol_mask
        sources.setdefault(rule.src, {}).setdefault(rule.dst, []).append(listed)
    return sources


def nested(prefixes: Iterable[Prefix]) -> Iterator[tuple[Prefix, Prefix | None]]:
    """Each prefix with the longest other one that covers it, which has come before it."""
    covers: list[Prefix] = []
    for prefix in sorted(prefixes):
        while covers and last_address(covers[-1]) < first_address(prefix):
            covers.pop()
        yield prefix, covers[-1] if covers else None
        covers.append(prefix)


def scan(lists: Iterable[list[Listed]], packet: Packet, best: int = NO_MATCH) -> tuple[int, int]:
    """The best of `best` and each list's first match, and how many rules were examined."""
    _, _, src_port, dst_port, protocol = packet
    examined = 0
    for rules in lists:
        for number, src_low, src_high, dst_low, dst_high, wanted, mask in rules:
            examined += 1
            if number > best:
                break
            if (
                dst_low <= dst_port <= dst_high
                and src_low <= src_port <= src_high
                and protocol & mask == wanted
            ):
                best = number
                break
    return best, examined
