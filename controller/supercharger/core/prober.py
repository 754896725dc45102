"""ARP probes: they find stations, watch third-party next hops, and test our own link."""

from collections.abc import Iterable
from dataclasses import dataclass

from supercharger.config import Config
from supercharger.core.hops import Hop
from supercharger.core.outputs import ArpRequest, Outbox
from supercharger.core.stations import Stations
from supercharger.model import BROADCAST, Address, Mac

PROBE_MAC: Mac = 0x0253_5550_4552
"""The sender of probes that must not be taken for the controller's host."""

SLOW_PROBE_FACTOR = 4
"""An address that has stopped answering is asked by broadcast, and so less often."""


@dataclass(slots=True)
class _Target:
    due: float = float("-inf")
    unanswered: int = 0
    answering_since: float | None = None


class Prober:
    def __init__(self, config: Config, stations: Stations, outbox: Outbox) -> None:
        self._address = config.controller.address
        self._timers = config.timers
        self._stations = stations
        self._outbox = outbox
        self._targets: dict[Address, _Target] = {}
        self._any_answer_at = float("-inf")

    def answered(self, address: Address, now: float) -> None:
        # Others' ARP says nothing about our probes: a flood of it may be what crowds them out.
        if target := self._targets.get(address):
            self._any_answer_at = now
            target.unanswered = 0
            if target.answering_since is None:
                target.answering_since = now

    def doubt(self, address: Address) -> None:
        """Its answers so far count for nothing."""
        self._targets.pop(address, None)

    def ask(self, address: Address, broadcast: bool = False) -> None:
        own_mac = self._stations.macs.get(self._address)
        if address == self._address or own_mac is None:
            # A host ignores requests from its own address, so these come from none (RFC 5227).
            sender = PROBE_MAC, 0
        else:
            sender = own_mac, self._address
        place = None if broadcast else self._stations.locate(address)
        self._outbox.add(ArpRequest(*sender, address, *(place or (BROADCAST, None))))

    def probe(self, others: Iterable[Address], watched: list[Hop], now: float) -> list[Hop]:
        """Send the probes that are due. Returns the watched hops that have died or come back."""
        hops = {hop.address: hop for hop in watched}
        self._targets = {
            address: self._targets.get(address) or _Target()
            for address in (self._address, *others, *hops)
        }
        timers = self._timers
        flipped = []
        for address, target in self._targets.items():
            if now < target.due:
                continue
            silent = target.unanswered >= timers.arp_probe_multiplier
            if silent:
                target.answering_since = None
            hop = hops.get(address)
            if hop and hop.dead:
                since = target.answering_since
                if since is not None and now - since >= timers.hold_down_s:
                    flipped.append(hop)
            # If nobody at all answers, it is the probes that do not get through.
            elif hop and silent and self._any_answer_at >= now - timers.arp_probe_ms / 1000:
                flipped.append(hop)
            self.ask(address, broadcast=target.unanswered > 0)
            target.unanswered += 1
            slow = hop is not None and (hop.dead != (hop in flipped)) and silent
            target.due = now + timers.arp_probe_ms / 1000 * (SLOW_PROBE_FACTOR if slow else 1)
        return flipped

    def pause(self) -> None:
        """No probe can be sent, so none may count as unanswered."""
        self._targets.clear()
