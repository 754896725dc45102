"""Rules as the switch's entries."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence

from supercharger.core.acl.rules import AclRule
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Action, Key, Meter
from supercharger.core.dataplane.headers import PortMatch, port_matches
from supercharger.core.dataplane.metadata import RuleMetadata
from supercharger.model.five_tuple import ternary


def expand(rules: Sequence[AclRule], version: int = 0) -> Iterator[tuple[AclRule, list[Key]]]:
    """Each rule with its keys in `acl`. What an earlier rule has a key for is left out."""
    seen: dict[tuple[int, ...], set[PortMatch]] = defaultdict(set)
    for place, rule in enumerate(rules):
        match, priority = rule.match, len(rules) - place
        src, dst = ternary(match.src), ternary(match.dst)
        protocol = match.protocol, match.protocol_mask
        wanted = port_matches(match, rule.takes_fragments)
        taken = seen[match.src, match.dst, *protocol]
        new = [ports for ports in wanted if ports not in taken] if taken else wanted
        taken.update(new)
        keys = [
            schema.acl.key(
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


def identity(rule: AclRule) -> str:
    """The same for rules that differ only in name or place. Such a rule keeps its counter."""
    facts = tuple(rule.match), rule.action, rule.peer, rule.rate, rule.burst_bytes
    return hashlib.blake2s(repr(facts).encode(), digest_size=10).hexdigest()


def rule_action(rule: AclRule) -> Action:
    metadata = RuleMetadata(identity(rule)).encode()
    if rule.action == "rate-limit":
        return schema.acl_rule.limit(metadata, Meter(rule.rate // 8, rule.burst_bytes))
    if rule.action == "forward":
        return schema.acl_rule.prefer_peer(rule.peer, metadata)
    return (schema.acl_rule.permit if rule.action == "permit" else schema.acl_rule.deny)(metadata)
