"""Each source's trie also holds the rules of every shorter source, so that one trie is enough.

A firewall's wildcards are copied millions of times that way. Here a trie shares with its
ancestor's whatever the two have in common, which no search can tell from a copy. The cost model
counts every copy.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from supercharger.classify.base import (
    LISTED_RULE_BYTES,
    NO_MATCH,
    Classifier,
    Listed,
    Match,
    Targets,
    TooLargeError,
    by_prefixes,
    nested,
    scan,
)
from supercharger.classify.trie import NODE_BYTES, Node, Trie, bits_of, walk
from supercharger.model.addresses import Prefix
from supercharger.model.five_tuple import Packet, Rule

MAX_COPIES = 20_000_000
"""Of rules in lists that differ from an ancestor's, and so cannot be shared."""

_Node: TypeAlias = Node[list[Listed]]


class _Pruned(NamedTuple):
    root: _Node
    nodes: int
    rules: int


class SetPruningTrie(Classifier):
    def __init__(self, rules: Sequence[Rule]) -> None:
        self._copies = 0
        sources = by_prefixes(rules)
        tries: dict[Prefix | None, _Pruned] = {None: _Pruned(Node(), 1, 0)}
        self.memory_bytes = 0
        for source, cover in nested(sources):
            trie = tries[source] = self._extend(tries[cover], sources[source])
            self.memory_bytes += trie.nodes * NODE_BYTES + trie.rules * LISTED_RULE_BYTES
        self._sources = Trie({source: tries[source].root for source in sources})
        self.memory_bytes += self._sources.nodes * NODE_BYTES

    def _extend(self, ancestor: _Pruned, targets: Targets) -> _Pruned:
        root, nodes, rules = _copy(ancestor.root), ancestor.nodes, ancestor.rules
        own = {root}
        for target, listed in targets.items():
            node = root
            for bit in bits_of(target):
                child = node.one if bit else node.zero
                if child is None or child not in own:
                    nodes += child is None
                    child = _copy(child)
                    own.add(child)
                    if bit:
                        node.one = child
                    else:
                        node.zero = child
                node = child
            inherited = node.value or []
            self._copies += len(inherited)
            if self._copies > MAX_COPIES:
                raise TooLargeError(f"it would have to store over {MAX_COPIES:,} copies of rules")
            node.value = sorted(inherited + listed)
            rules += len(listed)
        return _Pruned(root, nodes, rules)

    def search(self, packet: Packet) -> Match:
        roots, accesses = walk(self._sources.root, packet.src)
        lists, visited = walk(roots[-1] if roots else None, packet.dst)
        best, examined = scan(reversed(lists), packet)
        return Match(best % NO_MATCH, accesses + visited + examined)


def _copy(node: _Node | None) -> _Node:
    copy: _Node = Node()
    if node is not None:
        copy.zero, copy.one, copy.value = node.zero, node.one, node.value
    return copy
