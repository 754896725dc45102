"""Rules as the switch's entries."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence

from supercharger.core.acl.rules import AclRule
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import ANY, Action, Key, Meter, Slot, Table
from supercharger.core.dataplane.families import tables_of
from supercharger.core.dataplane.headers import HIDDEN, PortMatch, port_matches
from supercharger.core.dataplane.metadata import RuleMetadata
from supercharger.model.addresses import Family, value_and_mask

TABLES = Table.ACL, Table.ACL6


def expand(
    rules: Sequence[AclRule], version: int = 0, family: Family = Family.IPV4
) -> Iterator[tuple[AclRule, list[Key]]]:
    """Each rule with its keys in that family's table, but for those that an earlier rule has."""
    table = tables_of(family).acl
    seen: dict[tuple[int, ...], set[PortMatch]] = defaultdict(set)
    for place, rule in enumerate(rules):
        if family not in rule.families:
            yield rule, []
            continue
        match, priority = rule.match, len(rules) - place
        src, dst = value_and_mask(match.src), value_and_mask(match.dst)
        parts = [((match.protocol, match.protocol_mask), port_matches(match, rule.takes_fragments))]
        if family is Family.IPV6 and rule.takes_hidden:
            parts.append((ANY, (HIDDEN,)))
        keys: list[Key] = []
        for protocol, wanted in parts:
            taken = seen[*src, *dst, *protocol]
            new = [ports for ports in wanted if ports not in taken] if taken else wanted
            taken.update(new)
            keys += [
                table.key(
                    version=version,
                    src=src,
                    dst=dst,
                    protocol=protocol,
                    ports=kind,
                    src_port=src_port,
                    dst_port=dst_port,
                    priority=priority,
                )
                for kind, src_port, dst_port in new
            ]
        yield rule, keys


def slots(rules: Sequence[AclRule], version: int = 0) -> Iterator[tuple[AclRule, list[Slot]]]:
    """Each rule with its entries of both families."""
    for (rule, keys), (_, keys6) in zip(*(expand(rules, version, f) for f in Family), strict=True):
        yield rule, [(Table.ACL, key) for key in keys] + [(Table.ACL6, key) for key in keys6]


def identity(rule: AclRule) -> str:
    """The same for rules that differ only in name or place. Such a rule keeps its counter."""
    facts = [tuple(rule.match), rule.action, rule.peer, rule.rate, rule.burst_bytes]
    if Family.IPV6 in rule.families:
        facts.append(",".join(rule.families))
    return hashlib.blake2s(repr(tuple(facts)).encode(), digest_size=10).hexdigest()


def rule_action(rule: AclRule) -> Action:
    metadata = RuleMetadata(identity(rule)).encode()
    if rule.action == "rate-limit":
        return schema.acl_rule.limit(metadata, Meter(rule.rate // 8, rule.burst_bytes))
    if rule.action == "forward":
        return schema.acl_rule.prefer_peer(rule.peer, metadata)
    return (schema.acl_rule.permit if rule.action == "permit" else schema.acl_rule.deny)(metadata)
