"""What one new flow costs under a reactive controller.

The model is that of Bianco et al., "Scalability of ONOS reactive forwarding applications in ISP
networks" (2017), for ONOS's applications `fwd` and `ifwd`.
"""

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple


class Application(enum.StrEnum):
    FWD = "fwd"
    """Steers a flow's first packets from switch to switch."""
    IFWD = "ifwd"
    """Carries them straight to the last switch."""


class Message(enum.StrEnum):
    PACKET_IN = "packet_in"
    PACKET_OUT = "packet_out"
    FLOW_MOD = "flow_mod"
    BARRIER_REQUEST = "barrier_request"
    BARRIER_REPLY = "barrier_reply"


BYTES = {
    Message.PACKET_IN: 98,
    Message.PACKET_OUT: 104,
    Message.FLOW_MOD: 146,
    Message.BARRIER_REQUEST: 74,
    Message.BARRIER_REPLY: 74,
}
"""OpenFlow's sizes on the wire (the paper's Table 6), without the packet that a message carries."""

RULES_PER_FLOW = {Application.FWD: 3, Application.IFWD: 2}
"""In each switch on the path: one for each direction, and with `fwd` one for the ARP reply."""

# The ARP reply, and the first packet in each direction.
_UNICAST_PACKETS = 3


class Bounds(NamedTuple):
    lower: float
    upper: float

    def __str__(self) -> str:
        lower, upper = (f"{value:,.1f}".removesuffix(".0") for value in self)
        return lower if lower == upper else f"{lower} to {upper}"


@dataclass(frozen=True)
class Cost:
    by_type: dict[Message, Bounds]

    @property
    def messages(self) -> Bounds:
        return self._weighed(dict.fromkeys(Message, 1))

    @property
    def bytes(self) -> Bounds:
        return self._weighed(BYTES)

    def _weighed(self, weights: dict[Message, int]) -> Bounds:
        return Bounds(
            sum(weights[kind] * count.lower for kind, count in self.by_type.items()),
            sum(weights[kind] * count.upper for kind, count in self.by_type.items()),
        )

    def as_json(self) -> dict[str, Any]:
        return {
            "messages": self.messages._asdict(),
            "bytes": self.bytes._asdict(),
            "by_type": {kind.value: count._asdict() for kind, count in self.by_type.items()},
        }


def flow_cost(application: Application, switches: int, links: int, path: float) -> Cost:
    """The cost of a flow that crosses `path` switches, between hosts that nobody knows yet.

    Only the flood of the ARP request is uncertain. At best it runs along the path alone. At worst
    every switch floods it and it crosses every link both ways.
    """
    unicast = _UNICAST_PACKETS * (path if application is Application.FWD else 1)
    rules = RULES_PER_FLOW[application] * path
    return Cost(
        {
            Message.PACKET_IN: Bounds(path + unicast, 2 * links + unicast),
            Message.PACKET_OUT: Bounds(path + unicast, switches + unicast),
            Message.FLOW_MOD: Bounds(rules, rules),
            Message.BARRIER_REQUEST: Bounds(rules, rules),
            Message.BARRIER_REPLY: Bounds(rules, rules),
        }
    )
