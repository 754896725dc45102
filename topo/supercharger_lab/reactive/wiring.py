"""Which port of which switch leads where."""

from collections import Counter
from itertools import pairwise

import networkx as nx

from supercharger.planning.topology import Topology

HOST_PORT = 1


class Wiring:
    """A topology with port numbers. It stands for what a controller would learn by LLDP."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.switches = range(len(topology.labels))
        self.links: list[tuple[tuple[int, int], tuple[int, int]]] = []
        """Both ends of each link, as switch and port."""
        self.neighbours: list[dict[int, int]] = [{} for _ in self.switches]
        """For each switch, the switch behind each of its internal ports."""
        self._graph = nx.Graph(topology.links)
        used: Counter[int] = Counter()
        for one, other in topology.links:
            used.update((one, other))
            its_port, other_port = HOST_PORT + used[one], HOST_PORT + used[other]
            self.neighbours[one][its_port] = other
            self.neighbours[other][other_port] = one
            self.links.append(((one, its_port), (other, other_port)))

    def ports(self, switch: int) -> list[int]:
        """The two switches that are farthest apart have a host each."""
        hosts = [HOST_PORT] if switch in self.topology.farthest else []
        return [*hosts, *self.neighbours[switch]]

    def route(self, source: int, target: int, last_port: int) -> dict[int, int]:
        """Each switch on a shortest path, in order, with the port to leave it by."""
        # One tree for each target, so that every switch on the way agrees about the rest of it.
        path = nx.single_source_shortest_path(self._graph, target)[source][::-1]
        ports = [
            next(port for port, behind in self.neighbours[here].items() if behind == there)
            for here, there in pairwise(path)
        ]
        return dict(zip(path, [*ports, last_port], strict=True))
