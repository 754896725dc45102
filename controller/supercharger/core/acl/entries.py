"""Rules as the switch's entries."""

import hashlib
from collections.abc import Iterable, Iterator

from supercharger.core.acl.rules import WITH_PORTS, AclRule
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Action, Key, Meter
from supercharger.core.dataplane.metadata import RuleMetadata
from supercharger.model.five_tuple import port_blocks, ternary

# The values of `meta.ports`, with its mask.
_EVERY_PACKET = 0, 0
PORTS_KNOWN = 1, 3
_LATER_FRAGMENT = 2, 3


def _matches(rule: AclRule) -> Iterator[Key]:
    match = rule.match
    head = *ternary(match.src), *ternary(match.dst), match.protocol, match.protocol_mask
    if not match.has_ports:
        yield *head, *_EVERY_PACKET, 0, 0, 0, 0
    elif any(protocol & match.protocol_mask == match.protocol for protocol in WITH_PORTS):
        targets = port_blocks(match.dst_ports)
        for source in port_blocks(match.src_ports):
            for target in targets:
                yield *head, *PORTS_KNOWN, *source, *target
        if rule.takes_fragments:
            yield *head, *_LATER_FRAGMENT, 0, 0, 0, 0


def expand(rules: Iterable[AclRule]) -> Iterator[tuple[AclRule, list[Key]]]:
    """Each rule with its keys in `acl`, short of version and priority. No key comes twice."""
    seen: set[Key] = set()
    for rule in rules:
        keys = [key for key in _matches(rule) if key not in seen]
        seen.update(keys)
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
