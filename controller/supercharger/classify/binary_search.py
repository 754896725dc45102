"""Binary search trees of prefixes in place of tries, so that no node is empty.

A node divides the addresses at the middle of its prefix, and stands above every prefix that it
covers, so one descent meets all that match. No rule is copied: a source's tree links to that of
the next shorter source, and is passed over if its first rule could not win.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from supercharger.classify.base import (
    LISTED_RULE_BYTES,
    NO_MATCH,
    NUMBER_BYTES,
    POINTER_BYTES,
    PREFIX_BYTES,
    Classifier,
    Listed,
    Match,
    by_prefixes,
    nested,
    scan,
)
from supercharger.model.addresses import Address, Prefix, first_address, last_address
from supercharger.model.five_tuple import Packet, Rule

T = TypeVar("T")

NODE_BYTES = PREFIX_BYTES + 3 * POINTER_BYTES
ROOT_BYTES = NUMBER_BYTES + POINTER_BYTES
"""What the root of a destination tree holds beside that."""


@dataclass(slots=True)
class _Node(Generic[T]):
    first: Address
    last: Address
    value: T
    left: "_Node[T] | None"
    right: "_Node[T] | None"


@dataclass(slots=True)
class _Tree:
    root: _Node[list[Listed]] | None
    first_rule: int
    ancestor: "_Tree | None"


def _build(values: Mapping[Prefix, T]) -> _Node[T] | None:
    order = sorted(values, key=lambda prefix: first_address(prefix) + last_address(prefix))
    places: dict[Prefix | None, int] = {prefix: place for place, prefix in enumerate(order)}
    covers = {places[prefix]: places.get(cover, -1) for prefix, cover in nested(order)}

    def subtree(start: int, end: int) -> _Node[T] | None:
        if start == end:
            return None
        place = (start + end) // 2
        while start <= covers[place] < end:
            place = covers[place]
        prefix = order[place]
        children = subtree(start, place), subtree(place + 1, end)
        return _Node(first_address(prefix), last_address(prefix), values[prefix], *children)

    return subtree(0, len(order))


def _descend(node: _Node[T] | None, address: Address) -> tuple[list[T], int]:
    """The values of the prefixes that hold an address, shortest first, and the nodes visited."""
    values = []
    visited = 0
    while node is not None:
        visited += 1
        first, last = node.first, node.last
        if first <= address <= last:
            values.append(node.value)
            if first == last:
                break
        node = node.left if 2 * address < first + last else node.right
    return values, visited


class BinarySearch(Classifier):
    def __init__(self, rules: Sequence[Rule]) -> None:
        sources = by_prefixes(rules)
        trees: dict[Prefix, _Tree] = {}
        for source, cover in nested(sources):
            targets = sources[source]
            first_rule = min(listed[0][0] for listed in targets.values())
            ancestor = None if cover is None else trees[cover]
            trees[source] = _Tree(_build(targets), first_rule, ancestor)
        self._root = _build(trees)
        nodes = len(sources) + sum(map(len, sources.values()))
        self.memory_bytes = (
            nodes * NODE_BYTES + len(sources) * ROOT_BYTES + len(rules) * LISTED_RULE_BYTES
        )

    def search(self, packet: Packet) -> Match:
        best = NO_MATCH
        trees, accesses = _descend(self._root, packet.src)
        tree = trees[-1] if trees else None
        while tree is not None:
            if tree.first_rule < best:
                lists, visited = _descend(tree.root, packet.dst)
                best, examined = scan(reversed(lists), packet, best)
                accesses += visited + examined
            else:
                accesses += 1
            tree = tree.ancestor
        return Match(best % NO_MATCH, accesses)
