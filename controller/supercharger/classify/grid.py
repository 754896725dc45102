"""The grid of tries: no rule is copied, and no bit of an address is looked at twice.

Where a destination trie has no child, a switch pointer leads to that child in the trie of the
longest shorter source that has it. That alone finds only the longest pairs of prefixes. But any
pair may hold the first rule, so each node also links to the rules that shorter sources have for
the same destination.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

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


class _Lists(NamedTuple):
    """One destination's rules, source by source, from the longest."""

    rules: list[Listed]
    shorter: "_Lists | None" = None


_Node: TypeAlias = Node[_Lists]


class GridOfTries(Classifier):
    def __init__(self, rules: Sequence[Rule]) -> None:
        self._sources: Trie[_Node] = Trie()
        sources = by_prefixes(rules)
        roots: dict[Prefix | None, _Node | None] = {None: None}
        nodes = lists = 0
        for source, cover in nested(sources):
            trie: Trie[_Lists] = Trie()
            for target, listed in sources[source].items():
                trie.put(target, _Lists(listed))
            _link(trie.root, roots[cover])
            roots[source] = trie.root
            self._sources.put(source, trie.root)
            nodes += trie.nodes
            lists += len(sources[source])
        # A switch pointer takes the place of a missing child, and so costs nothing.
        self.memory_bytes = (
            (nodes + self._sources.nodes) * NODE_BYTES
            + lists * POINTER_BYTES
            + len(rules) * LISTED_RULE_BYTES
        )

    def search(self, packet: Packet) -> Match:
        best = NO_MATCH
        roots, accesses = walk(self._sources.root, packet.src)
        if roots:
            found, visited = walk(roots[-1], packet.dst)
            accesses += visited
            lists: _Lists | None
            for lists in reversed(found):
                while lists is not None:
                    best, examined = scan(lists.rules, packet, best)
                    accesses += examined
                    lists = lists.shorter
        return Match(best % NO_MATCH, accesses)


def _link(node: _Node, twin: _Node | None) -> None:
    """`twin` has the same destination under a shorter source, and is linked already."""
    if twin is None:
        return
    node.value = _Lists(node.value.rules, twin.value) if node.value else twin.value
    if node.zero is None:
        node.zero = twin.zero
    else:
        _link(node.zero, twin.zero)
    if node.one is None:
        node.one = twin.one
    else:
        _link(node.one, twin.one)
