"""Participants' policies as entries of `outbound_policy` and `inbound_policy`."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import product
from typing import NamedTuple, TypeAlias

from supercharger.config.exchange import MAX_POLICIES, Policy
from supercharger.core.contracts import Feature
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import ANY, Action, Key, Slot, Table, exact
from supercharger.core.dataplane.headers import Headers, matches
from supercharger.core.dataplane.state import WantedState
from supercharger.core.exchange.participants import Participant, Participants, number_of
from supercharger.core.exchange.supersets import Supersets
from supercharger.core.routing.neighbours import Health
from supercharger.core.routing.next_hops import NextHop
from supercharger.model import five_tuple
from supercharger.model.addresses import Prefix

_Target: TypeAlias = Participant | NextHop


def _matches(policy: Policy) -> Iterator[Headers]:
    protocol = ANY if policy.protocol is None else (policy.protocol, 0xFF)
    return matches(
        five_tuple.Rule(policy.src, policy.dst, policy.src_port, policy.dst_port, *protocol)
    )


class Rule(NamedTuple):
    """One policy's entries. They are in the switch while what it points at is up."""

    policy: Policy
    table: Table
    keys: list[Key]
    target: _Target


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
        self._subnet = five_tuple.ternary(subnet)
        self.rules: dict[Participant, list[Rule]] = {}
        self._pointing_at: dict[_Target, dict[Participant, list[Rule]]] = defaultdict(dict)
        self._actions: dict[_Target, Action | None] = {}

    def write(self, participant: Participant) -> None:
        """Bring the entries into line with the participant's policies and supersets."""
        old = self.rules.get(participant, [])
        new = [*self._outbound(participant), *self._inbound(participant)]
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
        exempt = schema.inbound_policy.no_action() if participant.settings.inbound else None
        for hop in participant.hops:
            slot = schema.inbound_policy.slot(
                next_hop=hop.number, dst=self._subnet, priority=MAX_POLICIES + 1
            )
            self._tables.put(*slot, exempt)

    def _outbound(self, participant: Participant) -> Iterator[Rule]:
        for index, policy in enumerate(participant.settings.outbound):
            target = self._participants.by_name[policy.to]
            rerouted = exact(0) if policy.yield_to_reroutes else ANY
            announced = self._supersets[participant].matches(target.number)
            keys = [
                schema.outbound_policy.key(
                    router=participant.number,
                    announcers=bits,
                    rerouted=rerouted,
                    **headers,
                    priority=MAX_POLICIES - index,
                )
                for bits, headers in product(announced, _matches(policy))
            ]
            yield Rule(policy, Table.OUTBOUND_POLICY, keys, target)

    def _inbound(self, participant: Participant) -> Iterator[Rule]:
        hops = {hop.number: hop for hop in participant.hops}
        for index, policy in enumerate(participant.settings.inbound):
            keys = [
                schema.inbound_policy.key(next_hop=number, **headers, priority=MAX_POLICIES - index)
                for number, headers in product(hops, _matches(policy))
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

    def _slots_for(self, target: _Target) -> set[Slot]:
        return _slots([rule for rules in self._pointing_at[target].values() for rule in rules])


def _slots(rules: list[Rule]) -> set[Slot]:
    return {(rule.table, key) for rule in rules for key in rule.keys}


def _action(target: _Target, without: NextHop | None = None) -> Action | None:
    """A port in hold-down may not have its routes back yet, so it gets nothing by a policy."""
    if isinstance(target, NextHop):
        usable = target is not without and target.health is Health.UP
        return schema.inbound_policy.to_port(target.number) if usable else None
    live = [hop for hop in target.hops if hop is not without and hop.health is Health.UP]
    # A tag says who announces a prefix, and not at which port.
    hop = next((hop for hop in live if hop.routes), live[0] if live else None)
    return schema.outbound_policy.to_participant(hop.number) if hop else None
