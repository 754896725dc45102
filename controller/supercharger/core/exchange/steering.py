"""Participants' policies as entries of `outbound_policy` and `inbound_policy`."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import product
from typing import NamedTuple, TypeAlias

from supercharger.config import Config
from supercharger.config.exchange import MAX_POLICIES, Policy
from supercharger.core.contracts import Feature
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import ANY, Action, Key, Slot, Table, exact
from supercharger.core.dataplane.families import tables_of
from supercharger.core.dataplane.headers import matches
from supercharger.core.dataplane.state import WantedState
from supercharger.core.exchange.participants import (
    SECOND_FAMILY,
    Participant,
    Participants,
    number_of,
)
from supercharger.core.exchange.supersets import Seats, Supersets
from supercharger.core.l2.wiring import on_segment
from supercharger.core.routing.neighbours import Health
from supercharger.core.routing.next_hops import NextHop
from supercharger.model.addresses import Family, family_of, value_and_mask

_Target: TypeAlias = tuple[Participant | NextHop, Family]

OUTBOUND = {Family.IPV4: Table.OUTBOUND_POLICY, Family.IPV6: Table.OUTBOUND_POLICY6}
INBOUND = {Family.IPV4: Table.INBOUND_POLICY, Family.IPV6: Table.INBOUND_POLICY6}


class Rule(NamedTuple):
    """A policy's entries for one family. They are in the switch while what it points at is up."""

    policy: Policy
    table: Table
    keys: list[Key]
    target: Participant | NextHop
    family: Family

    @property
    def aim(self) -> _Target:
        return self.target, self.family


class Policies(Feature):
    def __init__(
        self,
        participants: Participants,
        supersets: Mapping[Participant, Supersets],
        tables: WantedState,
        config: Config,
    ) -> None:
        self._participants = participants
        self._supersets = supersets
        self._tables = tables
        self._on_segment = {family: on_segment(config, family) for family in config.families}
        self.rules: dict[Participant, list[Rule]] = {}
        self._pointing_at: dict[_Target, dict[Participant, list[Rule]]] = defaultdict(dict)
        self._actions: dict[_Target, Action | None] = {}

    def write(self, participant: Participant) -> None:
        """Bring the entries into line with the participant's policies and supersets."""
        old = self.rules.get(participant, [])
        new = [*self._outbound(participant), *self._inbound(participant)]
        self.rules[participant] = new
        for rule in old:
            self._pointing_at[rule.aim].pop(participant, None)
        for rule in new:
            self._pointing_at[rule.aim].setdefault(participant, []).append(rule)
            if rule.aim not in self._actions:
                self._actions[rule.aim] = _action(rule.aim)
            for key in rule.keys:
                self._tables.put(rule.table, key, self._actions[rule.aim])
        for slot in _slots(old) - _slots(new):
            self._tables.remove(*slot)
        # What is for a router itself, such as a ping or a BGP session, must reach that router.
        exempt = schema.inbound_policy.no_action() if participant.settings.inbound else None
        for family, subnets in self._on_segment.items():
            for number, subnet in product(_numbers(participant, family), subnets):
                slot = tables_of(family).inbound_policy.slot(
                    next_hop=number, dst=value_and_mask(subnet), priority=MAX_POLICIES + 1
                )
                self._tables.put(*slot, exempt)

    def _outbound(self, participant: Participant) -> Iterator[Rule]:
        for index, policy in enumerate(participant.settings.outbound):
            target = self._participants.by_name[policy.to]
            rerouted = exact(0) if policy.yield_to_reroutes else ANY
            announced = list(self._supersets[participant].matches(target.number))
            announced += Seats.matches(target.number) if participant.shares else ()
            for family in policy.families(participant.settings.families):
                keys = [
                    tables_of(family).outbound_policy.key(
                        router=participant.number,
                        announcers=bits,
                        rerouted=rerouted,
                        **headers,
                        priority=MAX_POLICIES - index,
                    )
                    for bits, headers in product(announced, matches(policy.rule))
                ]
                yield Rule(policy, OUTBOUND[family], keys, target, family)

    def _inbound(self, participant: Participant) -> Iterator[Rule]:
        for index, policy in enumerate(participant.settings.inbound):
            at_port = {
                family_of(hop.address): hop
                for hop in participant.hops
                if hop.number % SECOND_FAMILY == number_of(policy.to_port)
            }
            for family in (each for each in policy.families(at_port) if each in at_port):
                table, priority = tables_of(family).inbound_policy, MAX_POLICIES - index
                numbers = _numbers(participant, family)
                keys = [
                    table.key(next_hop=number, **headers, priority=priority)
                    for number, headers in product(numbers, matches(policy.rule))
                ]
                yield Rule(policy, INBOUND[family], keys, at_port[family], family)

    def in_force(self, rule: Rule) -> bool:
        return self._actions[rule.aim] is not None

    def next_hops_changed(self) -> None:
        for target, before in self._actions.items():
            if (action := _action(target)) != before:
                self._actions[target] = action
                for slot in self._slots_for(target):
                    self._tables.put(*slot, action, urgent=True)

    def plan_failure(self, dead: NextHop) -> dict[Slot, Action | None]:
        plan: dict[Slot, Action | None] = {}
        family = family_of(dead.address)
        for target in (dead, family), (self._participants.by_address[dead.address], family):
            if (action := _action(target, dead)) != self._actions.get(target):
                plan |= dict.fromkeys(self._slots_for(target), action)
        return plan

    def _slots_for(self, target: _Target) -> set[Slot]:
        return _slots([rule for rules in self._pointing_at[target].values() for rule in rules])


def _numbers(participant: Participant, family: Family) -> list[int]:
    """The next hops that a packet for it may have. `direct` names a port's first in any family."""
    hops = participant.hops
    return [h.number for h in hops if h.number < SECOND_FAMILY or family_of(h.address) is family]


def _slots(rules: list[Rule]) -> set[Slot]:
    return {(rule.table, key) for rule in rules for key in rule.keys}


def _action(aim: _Target, without: NextHop | None = None) -> Action | None:
    """A port in hold-down may not have its routes back yet, so it gets nothing by a policy."""
    target, family = aim
    tables = tables_of(family)
    if isinstance(target, NextHop):
        usable = target is not without and target.health is Health.UP
        return tables.inbound_policy.to_port(target.number) if usable else None
    hops = (hop for hop in target.hops if family_of(hop.address) is family)
    live = [hop for hop in hops if hop is not without and hop.health is Health.UP]
    # A tag says who announces a prefix, and not at which port.
    hop = next((hop for hop in live if hop.routes), live[0] if live else None)
    return tables.outbound_policy.to_participant(hop.number) if hop else None
