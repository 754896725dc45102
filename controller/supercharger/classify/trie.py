"""A binary trie of prefixes, one bit to a node."""

from collections.abc import Iterator, Mapping
from typing import Generic, TypeVar

from supercharger.classify.base import POINTER_BYTES
from supercharger.model.addresses import Address, Prefix

T = TypeVar("T")

NODE_BYTES = 3 * POINTER_BYTES
"""Two children and a value."""

BITS = tuple(1 << shift for shift in range(31, -1, -1))
"""An address's bits in the order in which a trie takes them."""


class Node(Generic[T]):
    __slots__ = ("one", "value", "zero")

    def __init__(self) -> None:
        self.zero: Node[T] | None = None
        self.one: Node[T] | None = None
        self.value: T | None = None


def bits_of(prefix: Prefix) -> Iterator[int]:
    return (prefix >> 8 & bit for bit in BITS[: prefix & 0xFF])


class Trie(Generic[T]):
    __slots__ = ("nodes", "root")

    def __init__(self, values: Mapping[Prefix, T]) -> None:
        self.root: Node[T] = Node()
        self.nodes = 1
        for prefix, value in values.items():
            self._put(prefix, value)

    def _put(self, prefix: Prefix, value: T) -> None:
        node = self.root
        for bit in bits_of(prefix):
            child = node.one if bit else node.zero
            if child is None:
                child = Node()
                self.nodes += 1
                if bit:
                    node.one = child
                else:
                    node.zero = child
            node = child
        node.value = value


def walk(node: Node[T] | None, address: Address) -> tuple[list[T], int]:
    """The values of the prefixes that hold an address, shortest first, and the nodes visited."""
    values = []
    visited = 0
    while node is not None:
        if node.value is not None:
            values.append(node.value)
        visited += 1
        node = node.one if address << visited & 1 << 32 else node.zero
    return values, visited
