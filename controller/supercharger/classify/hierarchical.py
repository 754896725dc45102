"""A trie of sources, each with a trie of its own destinations. A search backtracks through all."""

from collections.abc import Sequence

from supercharger.classify.base import (
    LISTED_RULE_BYTES,
    NO_MATCH,
    Classifier,
    Listed,
    Match,
    by_prefixes,
    scan,
)
from supercharger.classify.trie import NODE_BYTES, Node, Trie, walk
from supercharger.model.five_tuple import Packet, Rule


class HierarchicalTrie(Classifier):
    def __init__(self, rules: Sequence[Rule]) -> None:
        self._sources: Trie[Node[list[Listed]]] = Trie()
        nodes = 0
        for source, targets in by_prefixes(rules).items():
            trie: Trie[list[Listed]] = Trie()
            for target, listed in targets.items():
                trie.put(target, listed)
            self._sources.put(source, trie.root)
            nodes += trie.nodes
        nodes += self._sources.nodes
        self.memory_bytes = nodes * NODE_BYTES + len(rules) * LISTED_RULE_BYTES

    def search(self, packet: Packet) -> Match:
        best = NO_MATCH
        roots, accesses = walk(self._sources.root, packet.src)
        for root in reversed(roots):
            lists, visited = walk(root, packet.dst)
            accesses += visited
            for listed in reversed(lists):
                best, examined = scan(listed, packet, best)
                accesses += examined
        return Match(best % NO_MATCH, accesses)
