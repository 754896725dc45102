"""A trie of sources, each with a trie of its own destinations. A search backtracks through all."""

from collections.abc import Sequence

from supercharger.classify.base import (
    LISTED_RULE_BYTES,
    NO_MATCH,
    Classifier,
    Match,
    by_prefixes,
    scan,
)
from supercharger.classify.trie import NODE_BYTES, Trie, walk
from supercharger.model.five_tuple import Packet, Rule


class HierarchicalTrie(Classifier):
    def __init__(self, rules: Sequence[Rule]) -> None:
        tries = {source: Trie(targets) for source, targets in by_prefixes(rules).items()}
        self._sources = Trie({source: trie.root for source, trie in tries.items()})
        nodes = self._sources.nodes + sum(trie.nodes for trie in tries.values())
        self.memory_bytes = nodes * NODE_BYTES + len(rules) * LISTED_RULE_BYTES

    def search(self, packet: Packet) -> Match:
        best = NO_MATCH
        roots, accesses = walk(self._sources.root, packet.src)
        for root in reversed(roots):
            lists, visited = walk(root, packet.dst)
            best, examined = scan(reversed(lists), packet, best)
            accesses += visited + examined
        return Match(best % NO_MATCH, accesses)
