"""Probes by ARP or ND: they find stations, watch third-party next hops, and test our own link."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

from supercharger.config import Config
from supercharger.core.l2.adjacencies import Adjacencies
from supercharger.core.l2.arp import PROBE_MAC
from supercharger.core.outputs import ArpRequest, Outbox
from supercharger.core.routing.next_hops import NextHop
from supercharger.model.addresses import BROADCAST, Address, Mac, family_of, is_stand_in

SLOW_PROBE_FACTOR = 4
"""An address that has stopped answering is asked by broadcast, and so less often."""

PROBES_A_ROUND = 16
"""The answers to more could overflow a port's buffer, and always at the same ones' cost."""

_NEVER = float("-inf")


@dataclass(slots=True)
class Silence:
    """The probes in a row that one station has had the time to answer, and has not."""

    missed: int = 0
    due: float = _NEVER
    since: float = _NEVER
    """When the last of them was sent."""
    _asked_at: float = _NEVER
    _left_at: float | None = None
    """When the probe was sent that is known to have left the switch, and has no answer yet."""
    _unanswered: bool = False

    @property
    def awaited(self) -> bool:
        return self._unanswered or self._left_at is not None

    def asked(self, now: float) -> None:
        self._asked_at, self._unanswered = now, True

    def answered(self) -> None:
        self.missed, self._left_at, self._unanswered = 0, None, False

    def round_over(self, intact: bool, interval_s: float, now: float) -> None:
        """This round's probe has left, and any answer to the one before it has been read."""
        if intact and self._left_at is not None:
            self.missed += 1
            self.since = self._left_at
        self._left_at = self._asked_at if intact and self._unanswered else None
        self.due = max(self._asked_at + interval_s, now + interval_s / 2)


@dataclass(slots=True)
class _Target(Silence):
    answering_since: float | None = None


class Prober:
    def __init__(self, config: Config, adjacencies: Adjacencies, outbox: Outbox) -> None:
        self._always: tuple[Address, ...] = (config.controller.address,)
        """Their answers show that the probes get through."""
        self._addresses = config.controller.addresses
        self._timers = config.timers
        self.interval_s = config.timers.arp_probe_ms / 1000
        self._adjacencies = adjacencies
        self._outbox = outbox
        self._targets: dict[Address, _Target] = {}
        self._hops: dict[Address, NextHop] = {}
        self._due: deque[Address] = deque()
        self._asked: dict[Address, _Target] = {}
        self._any_answer_at = _NEVER

    def interval_for(self, address: Address) -> float:
        return self.interval_s

    def awaits(self, address: Address) -> bool:
        return address in self._targets and self._targets[address].awaited

    def answered(self, address: Address, now: float) -> None:
        # Others' ARP says nothing about our probes: a flood of it may be what crowds them out.
        if target := self._targets.get(address):
            self._any_answer_at = now
            target.answered()
            if target.answering_since is None:
                target.answering_since = now

    def doubt(self, address: Address) -> None:
        """Its answers so far count for nothing, and neither does its silence."""
        self._targets.pop(address, None)
        self._asked.pop(address, None)

    def ask(self, address: Address, place: tuple[Mac, int | None] | None = None) -> None:
        """By default, where it was last heard."""
        if is_stand_in(address):
            return
        own = self._addresses.get(family_of(address), 0)
        own_mac = self._adjacencies.macs.get(own)
        # A host ignores requests from its own address, so those come from none (RFC 5227).
        sender = (PROBE_MAC, 0) if address == own or own_mac is None else (own_mac, own)
        mac, port = place or self._adjacencies.locate(address) or (BROADCAST, None)
        self._outbox.add(ArpRequest(*sender, address, mac, port))

    def watch(self, others: Iterable[Address], hops: Iterable[NextHop], now: float) -> None:
        """Say whom to probe from now on. Only `hops` can be found dead."""
        self._hops = {hop.address: hop for hop in hops}
        self._targets = {
            address: self._targets.get(address) or _Target()
            for address in (*self._always, *others, *self._hops)
            if not is_stand_in(address)
        }
        if not self._due:
            self._due.extend(
                address
                for address, target in self._targets.items()
                if now >= target.due and address not in self._asked
            )

    def probe(self, now: float) -> bool:
        """Send one round's share of the probes that are due. False if there were none."""
        while self._due and len(self._asked) < PROBES_A_ROUND:
            address = self._due.popleft()
            if target := self._targets.get(address):
                self.ask(address, (BROADCAST, None) if target.awaited else None)
                target.asked(now)
                self._asked[address] = target
        return bool(self._asked)

    def judge(self, intact: bool, now: float) -> list[NextHop]:
        """The round is over. Returns the watched hops that have died or come back."""
        asked, self._asked = self._asked, {}
        flipped = []
        for address, target in asked.items():
            hop = self._hops.get(address)
            target.round_over(intact, self.interval_for(address), now)
            silent = target.missed >= self._timers.arp_probe_multiplier
            if silent:
                target.answering_since = None
            if hop is None:
                continue
            since = target.answering_since
            if hop.dead:
                flips = since is not None and now - since >= self._timers.hold_down_s
            else:
                flips = self.gone(target)
            if flips:
                flipped.append(hop)
            if silent and hop.dead != flips:
                target.due += self.interval_s * (SLOW_PROBE_FACTOR - 1)
        return flipped

    def gone(self, silence: Silence) -> bool:
        """If nobody at all answers, it is the probes that do not get through."""
        enough = silence.missed >= self._timers.arp_probe_multiplier
        return enough and self._any_answer_at >= silence.since

    def pause(self) -> None:
        """No probe can be sent, so none may count as unanswered."""
        self._targets.clear()
        self._asked.clear()
