"""A network of switches from a topology file, and the reactive model on it."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import networkx as nx

from supercharger.core.dataplane.ids import numbers_in
from supercharger.errors import InputError, printable
from supercharger.planning import graphfiles
from supercharger.planning.reactive import RULES_PER_FLOW, Application, Cost, flow_cost

MOST_WORK = 2_000_000
"""Links times the hops from the first node to the one farthest from it."""


@dataclass(frozen=True)
class Topology:
    """A connected network. Its switches are numbered from 0, in the file's order."""

    name: str
    labels: tuple[str, ...]
    links: tuple[tuple[int, int], ...]
    """Parallel links are listed once each."""
    diameter: int
    average_hops: float
    """Over all pairs of different switches."""
    farthest: tuple[int, int]
    """The first pair of switches that are `diameter` hops apart."""

    @property
    def paths(self) -> dict[str, float]:
        """How many switches a flow crosses: one more than its hops."""
        return {"max_path": self.diameter + 1, "average_path": self.average_hops + 1}

    def cost(self, application: Application, path: str) -> Cost:
        return flow_cost(application, len(self.labels), len(self.links), self.paths[path])

    def as_json(self) -> dict[str, Any]:
        answer: dict[str, Any] = {
            "name": self.name,
            "nodes": len(self.labels),
            "links": len(self.links),
            "diameter": self.diameter,
            "average_hops": self.average_hops,
        }
        detail = {}
        for application in Application:
            costs = {path: self.cost(application, path) for path in self.paths}
            answer[application.value] = {p: cost.messages._asdict() for p, cost in costs.items()}
            detail[application.value] = {
                "rules_per_switch": RULES_PER_FLOW[application],
                **{path: cost.as_json() for path, cost in costs.items()},
            }
        return answer | {"detail": detail}


def build(name: str, labels: Iterable[str], links: Iterable[tuple[int, int]]) -> Topology:
    labels, links = tuple(labels), tuple(links)
    # One search from all switches at once: each has a bit for every other within so many hops.
    everyone = (1 << len(labels)) - 1
    reached = [1 << node for node in range(len(labels))]
    diameter, total, farthest = 0, 0, (0, 0)
    while beyond := len(labels) ** 2 - sum(map(int.bit_count, reached)):
        source = next(node for node, near in enumerate(reached) if near != everyone)
        farthest = source, next(numbers_in(everyone ^ reached[source]))
        diameter, total, before = diameter + 1, total + beyond, list(reached)
        for one, other in links:
            reached[one] |= before[other]
            reached[other] |= before[one]
    average = total / (len(labels) * (len(labels) - 1))
    return Topology(name, labels, links, diameter, average, farthest)


def line(switches: int) -> Topology:
    labels = (f"S{number + 1}" for number in range(switches))
    return build(f"a line of {switches}", labels, ((n, n + 1) for n in range(switches - 1)))


def read(path: Path, warn: Callable[[str], None]) -> Topology:
    """The largest connected part of a GraphML or GML file."""
    file = graphfiles.read(path)
    links = _cables(file, warn)
    if not links:
        raise InputError(f"{path}: no edge joins two nodes, so there is no network to plan")
    graph: nx.MultiGraph[str] = nx.MultiGraph(links)
    graph.add_nodes_from(file.labels)
    parts = list(nx.connected_components(graph))
    degrees = dict(graph.degree)
    largest = max(parts, key=lambda part: (len(part), sum(degrees[node] for node in part)))
    if len(parts) > 1:
        warn(
            f"{path}: the network is not connected. Using the largest of its {len(parts)} parts, "
            f"with {len(largest)} of the {len(file.labels)} nodes."
        )
    numbers = {node: n for n, node in enumerate(node for node in file.labels if node in largest)}
    hops = max(nx.single_source_shortest_path_length(graph, next(iter(numbers))).values())
    if hops * len(links) > MOST_WORK:
        raise InputError(
            f"{path}: {len(links):,} links times {hops:,} hops across are more than the limit "
            f"of {MOST_WORK:,}"
        )
    name = Path(path.name.removesuffix(".gz").removesuffix(".bz2").removesuffix(".xz")).stem
    return build(
        # A file's name need not be valid in any encoding, and this one is printed and drawn.
        printable(name.encode(errors="replace").decode()),
        (file.labels[node] for node in numbers),
        ((numbers[one], numbers[other]) for one, other in links if one in largest),
    )


def _cables(file: graphfiles.Graph, warn: Callable[[str], None]) -> list[tuple[str, str]]:
    """The links between different switches. Each works both ways."""
    cables = []
    unpaired: Counter[tuple[str, str]] = Counter()
    for source, target, directed, line in file.links:
        if source == target:
            warn(f"{file.path}: line {line}: leaving out an edge from {source!r} to itself")
        elif directed and unpaired[target, source]:
            unpaired[target, source] -= 1
        else:
            cables.append((source, target))
            unpaired[source, target] += directed
    if any(link.directed for link in file.links):
        warn(f"{file.path}: links work both ways, so two opposite directed edges count as one")
    return cables
