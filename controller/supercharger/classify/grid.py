"""The grid of tries: no rule is copied, and no bit of an address is looked at twice.

Where a destination trie has no child, a switch pointer leads to that child in the trie of the
longest shorter source that has it. That alone finds only the longest pairs of prefixes. But any
pair may hold the first rule, so each node also links to the rules that shorter sources have for
the same destination.
"""

from collections.abc import Sequence
from itertools import chain
from typing import TypeAlias

from supercharger.classify.base import (
    LISTED_RULE_BYTES,
    NO_MATCH,
    POINTER_BYTES,
    Classifier,
    Listed,
    Match,
    by_prefixes,
    nested,
    scan,
)
from supercharger.classify.trie import NODE_BYTES, Node, Trie, walk
from supercharger.model.addresses import Prefix
from supercharger.model.five_tuple import Packet, Rule

_Node: TypeAlias = Node[list[list[Listed]]]
"""Its value is one destination's rules, source by source, from the longest."""


class GridOfTries(Classifier):
    def __init__(self, rules: Sequence[Rule]) -> None:
        sources = by_prefixes(rules)
        roots: dict[Prefix, _Node] = {}
        nodes = lists = 0
        for source, cover in nested(sources):
            trie = Trie({target: [listed] for target, listed in sources[source].items()})
            _link(trie.root, None if cover is None else roots[cover])
            roots[source] = trie.root
            nodes += trie.nodes
            lists += len(sources[source])
        self._sources = Trie(roots)
        # A switch pointer takes the place of a missing child, and so costs nothing.
        self.memory_bytes = (
            (nodes + self._sources.nodes) * NODE_BYTES
            + lists * POINTER_BYTES
            + len(rules) * LISTED_RULE_BYTES
        )

    def search(self, packet: Packet) -> Match:
        roots, accesses = walk(self._sources.root, packet.src)
        found, visited = walk(roots[-1] if roots else None, packet.dst)
        best, examined = scan(chain.from_iterable(reversed(found)), packet)
        return Match(best % NO_MATCH, accesses + visited + examined)


def _link(node: _Node, twin: _Node | None) -> None:
    """`twin` has the same destination under a shorter source, and is linked already."""
    if twin is None:
        return
    node.value = node.value + (twin.value or []) if node.value else twin.value
    if node.zero is None:
        node.zero = twin.zero
    else:
        _link(node.zero, twin.zero)
    if node.one is None:
        node.one = twin.one
    else:
        _link(node.one, twin.one)
