"""Lays a graph without cycles out as nested Python, so that a packet skips what it does not meet.

A node comes inside the code of its dominator: the last one that every way to it passes. Where
ways meet, the variable `node` holds the number of the one that is to run next.
"""

from collections.abc import Callable, Mapping, Sequence
from graphlib import TopologicalSorter
from typing import TypeAlias

from supercharger_lab.softswitch.fields import indent

Node: TypeAlias = str | None
"""None is the end."""
GoTo: TypeAlias = Callable[[Node], list[str]]


class Flow:
    def __init__(self, start: Node, graph: Mapping[str, Sequence[Node]]) -> None:
        """`graph` has each node's successors."""
        self._start = start
        self._graph: dict[Node, Sequence[Node]] = {None: ()} | dict(graph)
        order = list(TopologicalSorter(self._graph).static_order())[::-1]
        self._numbers = {node: number for number, node in enumerate(order)}
        self._ways_in: dict[Node, list[Node]] = {node: [] for node in order}
        self._dominated: dict[Node, list[Node]] = {node: [] for node in order}
        before: dict[Node, set[Node]] = {start: {start}}
        for node in order:
            if ways := self._ways_in[node]:
                common = set.intersection(*(before[way] for way in ways))
                before[node] = common | {node}
                if node is not None:
                    self._dominated[max(common, key=self._numbers.__getitem__)].append(node)
            for successor in self._graph[node] if node in before else ():
                self._ways_in[successor].append(node)
        self._inevitable: dict[Node, set[Node]] = {None: set()}
        for node in filter(None, reversed(order)):
            after = (self._inevitable[successor] for successor in self._graph[node])
            self._inevitable[node] = set.intersection(*after) | {node}

    def source(self, body: Callable[[str, GoTo, GoTo], list[str]]) -> list[str]:
        """`body` gives a node's lines. It is handed two ways to go on to a successor.

        The first only notes it. The second may put its code in place, and must come last.
        """
        return self._from(self._start, body)

    def _from(self, node: Node, body: Callable[[str, GoTo, GoTo], list[str]]) -> list[str]:
        lines: list[str] = []
        while node is not None:
            later = list(self._dominated[node])
            sure = later.pop() if later and later[-1] in self._inevitable[node] else None

            def note(target: Node, sure: Node = sure, later: list[Node] = later) -> list[str]:
                plain = target == sure and target is not None and not later
                return [] if plain else [f"node = {self._numbers[target]}"]

            def enter(target: Node, later: list[Node] = later) -> list[str]:
                if target not in later or len(self._ways_in[target]) > 1:
                    return note(target)
                later.remove(target)
                return self._from(target, body)

            lines += body(node, note, enter)
            for other in later:
                lines += [f"if node == {self._numbers[other]}:", *indent(self._from(other, body))]
            node = sure
        return lines
