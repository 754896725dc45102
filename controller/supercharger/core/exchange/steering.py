"""Participants' policies as entries of `outbound_policy` and `inbound_policy`."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import product
from typing import NamedTuple

from supercharger.config.exchange import MAX_POLICIES, Policy
from supercharger.core.acl.entries import PORTS_KNOWN
from supercharger.core.contracts import Feature
from supercharger.core.dataplane.entries import Action, Key, Slot, Table
from supercharger.core.dataplane.state import WantedState
from supercharger.core.exchange.participants import Participant, Participants, number_of
from supercharger.core.exchange.supersets import Supersets
from supercharger.core.routing.neighbours import Health
from supercharger.core.routing.next_hops import NextHop
from supercharger.model.addresses import Prefix
from supercharger.model.five_tuple import port_blocks, ternary

_ANY = 0, 0
_NOT_REROUTED = 0, 1


def matches(policy: Policy) -> Iterator[Key]:
    """A policy's part of its keys. A fragment without ports matches no policy that names any."""
    protocol = _ANY if policy.protocol is None else (policy.protocol, 0xFF)
    head = *ternary(policy.src), *ternary(policy.dst), *protocol
    known = PORTS_KNOWN if policy.has_ports else _ANY
    for source, target in product(port_blocks(policy.src_port), port_blocks(policy.dst_port)):
        yield *head, *known, *source, *target


class Rule(NamedTuple):
    """One policy's entries. They are in the switch while what it points at is up."""

    policy: Policy
    table: Table
    keys: list[Key]
    target: Participant | NextHop


class Policies(Feature):
    def __init__(
        self,
        participants: Participants,
        supersets: Mapping[Participant, Supersets],
        tables: WantedState,
        subnet: Prefix,
    ) -> None:
        self._participants = participants
        self._supersets = supersets
        self._tables = tables
        self._subnet = subnet
        self.rules: dict[Participant, list[Rule]] = {}
        self._pointing_at: dict[Participant | NextHop, dict[Participant, list[Rule]]] = defaultdict(
            dict
        )
        self._actions: dict[Participant | NextHop, Action | None] = {}

    def write(self, participant: Participant) -> None:
        """Bring the entries into line with the participant's policies and supersets."""
        old, new = (
            self.rules.get(participant, []),
            [*self._outbound(participant), *self._inbound(participant)],
        )
        self.rules[participant] = new
        for rule in old:
            self._pointing_at[rule.target].pop(participant, None)
        for rule in new:
            self._pointing_at[rule.target].setdefault(participant, []).append(rule)
            if rule.target not in self._actions:
                self._actions[rule.target] = _action(rule.target)
            for key in rule.keys:
                self._tables.put(rule.table, key, self._actions[rule.target])
        for slot in _slots(old) - _slots(new):
            self._tables.remove(*slot)
        # What is for a router itself, such as a ping or a BGP session, must reach that router.
        exempt = Action("NoAction") if participant.settings.inbound else None
        for hop in participant.hops:
            key = hop.number, *_ANY, *ternary(self._subnet), *_ANY * 4, MAX_POLICIES + 1
            self._tables.put(Table.INBOUND_POLICY, key, exempt)

    def _outbound(self, participant: Participant) -> Iterator[Rule]:
        for index, policy in enumerate(participant.settings.outbound):
            target = self._participants.by_name[policy.to]
            rerouted = _NOT_REROUTED if policy.yield_to_reroutes else _ANY
            announced = self._supersets[participant].matches(target.number)
            keys: list[Key] = [
                (participant.number, *announcers, *rerouted, *fields, MAX_POLICIES - index)
                for announcers, fields in product(announced, matches(policy))
            ]
            yield Rule(policy, Table.OUTBOUND_POLICY, keys, target)

    def _inbound(self, participant: Participant) -> Iterator[Rule]:
        hops = {hop.number: hop for hop in participant.hops}
        for index, policy in enumerate(participant.settings.inbound):
            keys: list[Key] = [
                (number, *fields, MAX_POLICIES - index)
                for number, fields in product(hops, matches(policy))
            ]
            yield Rule(policy, Table.INBOUND_POLICY, keys, hops[number_of(policy.to_port)])

    def in_force(self, rule: Rule) -> bool:
        return self._actions[rule.target] is not None

    def next_hops_changed(self) -> None:
        for target, before in self._actions.items():
            if (action := _action(target)) != before:
                self._actions[target] = action
                for slot in self._slots_for(target):
                    self._tables.put(*slot, action, urgent=True)

    def plan_failure(self, dead: NextHop) -> dict[Slot, Action | None]:
        plan: dict[Slot, Action | None] = {}
        for target in dead, self._participants.by_address[dead.address]:
            if (action := _action(target, dead)) != self._actions.get(target):
                plan |= dict.fromkeys(self._slots_for(target), action)
        return plan

    def _slots_for(self, target: Participant | NextHop) -> set[Slot]:
        return _slots([rule for rules in self._pointing_at[target].values() for rule in rules])


def _slots(rules: list[Rule]) -> set[Slot]:
    return {(rule.table, key) for rule in rules for key in rule.keys}


def _action(target: Participant | NextHop, without: NextHop | None = None) -> Action | None:
    """A port in hold-down may not have its routes back yet, so it gets nothing by a policy."""
    if isinstance(target, NextHop):
        usable = target is not without and target.health is Health.UP
        return Action("to_port", (target.number,)) if usable else None
    live = [hop for hop in target.hops if hop is not without and hop.health is Health.UP]
    # A tag says who announces a prefix, and not at which port.
    hop = next((hop for hop in live if hop.routes), live[0] if live else None)
    return Action("to_participant", (hop.number,)) if hop else None
