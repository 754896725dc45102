"""The ACL as `show acl` and `explain` tell it."""

from collections.abc import Iterator, Mapping
from typing import NotRequired, TypedDict

from supercharger.core.acl.entries import slots
from supercharger.core.acl.feature import Acl
from supercharger.core.acl.rules import AclRule, describe, rule_for
from supercharger.core.dataplane.entries import Key
from supercharger.core.engine import Engine
from supercharger.model.addresses import (
    Address,
    Family,
    contains,
    family_of,
    format_address,
    prefix_length,
)
from supercharger.model.five_tuple import Packet

MOST_EXCEPTIONS = 20


class RuleRow(TypedDict):
    rule: str
    match: str
    families: list[str]
    action: str
    peer: str | None
    peer_in_use: bool | None
    bits_a_second: int | None
    burst_bytes: int | None
    entries: NotRequired[int]
    packets: NotRequired[int]


def state(engine: Engine) -> str:
    acl = engine.acl
    if not engine.tables.connected:
        return "no switch is connected"
    if acl.refused:
        return "refused by a switch"
    return "being written" if acl.changing else "in force"


def _shown(acl: Acl) -> tuple[AclRule, ...]:
    """What packets meet, unless that is an earlier controller's list, whose rules are unknown."""
    return tuple(acl.rules if acl.in_force is None else acl.in_force)


def rules(engine: Engine, packets: Mapping[Key, int]) -> Iterator[RuleRow]:
    for rule, keys in slots(_shown(engine.acl)):
        # A rule that repeats an earlier one has no entries, and must not show that one's count.
        key = engine.acl.key_of(rule) if keys else None
        counted = packets.get(key, 0) if key else 0
        yield _rule(engine, rule) | {"entries": len(keys), "packets": counted}


def _rule(engine: Engine, rule: AclRule, family: Family | None = None) -> RuleRow:
    peer = next(iter(engine.acl.peers.channels({rule.peer} - {0})), None)
    return {
        "rule": rule.name,
        "match": describe(rule.match),
        "families": [each.value for each in rule.families],
        "action": rule.action,
        "peer": (peer.name if peer else format_address(rule.peer)) if rule.peer else None,
        "peer_in_use": engine.acl.peers.diverting(rule.peer, family) if rule.peer else None,
        "bits_a_second": rule.rate or None,
        "burst_bytes": rule.burst_bytes or None,
    }


def rules_for(engine: Engine, address: Address) -> tuple[RuleRow | None, list[RuleRow]]:
    """The first rule that takes all packets to this address, and earlier ones that take some."""
    family, some = family_of(address), list[RuleRow]()
    for rule in _shown(engine.acl):
        match = rule.match
        if family in rule.families and (not match.dst or contains(match.dst, address)):
            if not (prefix_length(match.src) or match.protocol_mask or match.has_ports):
                return _rule(engine, rule, family), some
            if len(some) < MOST_EXCEPTIONS:
                some.append(_rule(engine, rule, family))
    return None, some


def rule_met(engine: Engine, packet: Packet, later_fragment: bool) -> RuleRow | None:
    rule = rule_for(_shown(engine.acl), packet, later_fragment)
    return _rule(engine, rule, family_of(packet.dst)) if rule else None
