"""The ACL as `show acl` and `explain` tell it."""

from collections.abc import Iterator, Mapping

from supercharger.core.acl.entries import expand
from supercharger.core.acl.feature import Acl
from supercharger.core.acl.rules import AclRule, describe, rule_for
from supercharger.core.dataplane.entries import Key
from supercharger.core.engine import Engine
from supercharger.model.addresses import contains, format_address
from supercharger.model.five_tuple import Packet
from supercharger.views.rows import Row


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


def rules(engine: Engine, packets: Mapping[Key, int]) -> Iterator[Row]:
    for rule, keys in expand(_shown(engine.acl)):
        # A rule that repeats an earlier one has no entries, and must not show that one's count.
        key = engine.acl.key_of(rule) if keys else None
        counted = packets.get(key, 0) if key else 0
        yield _rule(engine, rule) | {"entries": len(keys), "packets": counted}


def _rule(engine: Engine, rule: AclRule) -> Row:
    peer = engine.neighbours.get(rule.peer)
    return {
        "rule": rule.name,
        "match": describe(rule.match),
        "action": rule.action,
        "peer": (peer.name if peer else format_address(rule.peer)) if rule.peer else None,
        "peer_in_use": engine.acl.peers.diverting(rule.peer) if rule.peer else None,
        "bits_a_second": rule.rate or None,
        "burst_bytes": rule.burst_bytes or None,
    }


def explain(engine: Engine, routed: Row, packet: Packet, later_fragment: bool = False) -> Row:
    """Add the packet's rule to what `explain` says of its destination, with what that changes."""
    rule = rule_for(_shown(engine.acl), packet, later_fragment)
    if rule is None:
        return routed | {"acl": None}
    row = _rule(engine, rule)
    answer = routed | {"acl": row}
    if rule.action == "deny":
        return answer | {"exit": "dropped: acl_denied", "failures": []}
    on_segment = contains(engine.config.controller.subnet, packet.dst)
    if not row["peer_in_use"] or on_segment or routed["exit"] is None:
        return answer
    failure = f"next hop {row['peer']}"
    if routed["exit"] == row["peer"]:
        failures = [one for one in routed["failures"] if one["failure"] == failure]
    else:
        failures = [{"failure": failure, "exit": routed["exit"]}]
    return answer | {"exit": row["peer"], "failures": failures}
