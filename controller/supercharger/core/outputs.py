"""What the engine asks of its edges, apart from switch entries."""

from typing import Literal, NamedTuple, TypeAlias

from supercharger.model.addresses import Address, Mac
from supercharger.model.events import Cease, EndOfRib, Update


class Reset(NamedTuple):
    """End a BGP session, and keep it down for a while."""

    neighbour: Address
    subcode: Cease
    idle_s: float = 0


class Reconnect(NamedTuple):
    """End a router's BMP connection, so that it reports everything again."""

    router: Address


class ArpRequest(NamedTuple):
    """An ARP request for the switch to send: on one port, or with none on all of them.

    With an IPv6 target it goes out as neighbour discovery. A `sender` of 0 is no address.
    """

    sender_mac: Mac
    sender: Address
    target: Address
    to_mac: Mac
    port: int | None = None
    switch: int | None = None
    """By default every switch sends it."""


class EchoOrder(NamedTuple):
    """Has one switch send an echo to the next hop with this number, or report its level."""

    switch: int
    port: int
    next_hop: int
    kind: int
    level: int
    """The new one, or 0."""


class Notice(NamedTuple):
    level: Literal["info", "warning", "error"]
    text: str


Output: TypeAlias = Update | EndOfRib | Reset | Reconnect | ArpRequest | EchoOrder | Notice


class Outbox:
    """Collects outputs until an edge takes them."""

    REPEAT_AFTER_S = 60

    def __init__(self) -> None:
        self.outputs: list[Output] = []
        self._warned_at: dict[str, float] = {}

    def add(self, output: Output) -> None:
        self.outputs.append(output)

    def info(self, text: str) -> None:
        self.add(Notice("info", text))

    def warn(self, text: str) -> None:
        self.add(Notice("warning", text))

    def warn_rarely(self, topic: str, text: str, now: float) -> None:
        """For what a neighbour can cause a million times. Topics must be few."""
        if now - self._warned_at.get(topic, float("-inf")) >= self.REPEAT_AFTER_S:
            self._warned_at[topic] = now
            self.warn(text)

    def take(self) -> list[Output]:
        outputs, self.outputs = self.outputs, []
        return outputs
