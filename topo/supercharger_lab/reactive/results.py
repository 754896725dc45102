"""What a flow cost on live switches, beside what the model says."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

from supercharger.planning.reactive import RULES_PER_FLOW, Application, Bounds, Message
from supercharger.planning.topology import Topology
from supercharger_lab.infra.switches import SwitchKind
from supercharger_lab.reactive.controller import KINDS, Record

# A write is answered only once it is in force, so it is a flow-mod and its barrier in one.
_STANDS_FOR = {
    Message.PACKET_IN: "packet_in",
    Message.PACKET_OUT: "packet_out",
    Message.FLOW_MOD: "write",
    Message.BARRIER_REQUEST: "write",
    Message.BARRIER_REPLY: "write_reply",
}


@dataclass(frozen=True)
class Measured:
    records: list[Record]
    """From the flow's first packet until it was set up."""
    later_messages: int
    """For the packets after that."""
    rules: list[int]
    """As read back from each switch."""

    @property
    def counts(self) -> dict[str, int]:
        counts = Counter(record.kind for record in self.records)
        return {kind: counts[kind] for kind in KINDS}

    @property
    def as_openflow(self) -> dict[Message, int]:
        return {message: self.counts[kind] for message, kind in _STANDS_FOR.items()}


@dataclass(frozen=True)
class Result:
    switch: SwitchKind
    topology: Topology
    measured: dict[Application, Measured]

    def comparison(self, application: Application) -> dict[str, tuple[int, Bounds]]:
        """Each measured figure, with the model's bounds for it."""
        measured, cost = self.measured[application], self.topology.cost(application, "max_path")
        counts = measured.as_openflow
        rules = RULES_PER_FLOW[application] * self.topology.paths["max_path"]
        return {
            **{kind.value: (count, cost.by_type[kind]) for kind, count in counts.items()},
            "all_messages": (sum(counts.values()), cost.messages),
            "rules_in_the_switches": (sum(measured.rules), Bounds(rules, rules)),
            "messages_for_later_packets": (measured.later_messages, Bounds(0, 0)),
        }

    def departures(self, application: Application) -> list[str]:
        return [
            f"{application}: {name.replace('_', ' ')}: measured {count}, and the model has {bounds}"
            for name, (count, bounds) in self.comparison(application).items()
            if not bounds.lower <= count <= bounds.upper
        ]

    def problems(self) -> list[str]:
        return [each for application in self.measured for each in self.departures(application)]

    def as_json(self) -> dict[str, Any]:
        topology = self.topology
        answer: dict[str, Any] = {
            "scenario": "reactive",
            "switch": self.switch,
            "topology": topology.name,
            "nodes": len(topology.labels),
            "links": len(topology.links),
            "hosts_at": [topology.labels[end] for end in topology.farthest],
            "path_switches": topology.paths["max_path"],
        }
        for application, measured in self.measured.items():
            answer[application.value] = {
                "messages": sum(measured.as_openflow.values()),
                "by_type": measured.as_openflow,
                "p4runtime": measured.counts,
                "rules": measured.rules,
                "later_messages": measured.later_messages,
                "model": topology.cost(application, "max_path").as_json(),
                "within_model": not self.departures(application),
            }
        return answer
