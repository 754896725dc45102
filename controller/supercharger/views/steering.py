"""What takes traffic off its best route: Swift's reroutes, and an exchange's policies."""

from collections import Counter
from collections.abc import Iterator
from typing import TypedDict

from supercharger.config.exchange import Outbound, Policy
from supercharger.core.acl.rules import protocol_name
from supercharger.core.dataplane.entries import Key
from supercharger.core.engine import Engine
from supercharger.core.exchange.participants import Participant
from supercharger.core.exchange.steering import Policies, Rule
from supercharger.model.addresses import Family, format_prefix
from supercharger.model.five_tuple import ANY_PORT


class RerouteRow(TypedDict):
    peer: str
    link: list[int]
    coded: bool
    withdrawals: int
    burst_withdrawals: int
    burst_open: bool
    score: float
    burst_share: float
    withdrawn_share: float
    prefixes: int
    rules: int
    next_hops: list[str]
    age_s: float
    inferred_after_ms: float
    installed_after_ms: float | None
    packets: int
    started_at: float


class PolicyRow(TypedDict):
    participant: str
    direction: str
    cookie: int | None
    match: str
    family: str
    to: str
    yield_to_reroutes: bool | None
    in_force: bool
    entries: int


def reroutes(
    engine: Engine, packets: Counter[Key], now: float, epoch: float
) -> Iterator[RerouteRow]:
    """`epoch` turns the engine's time into Unix time."""
    for (_, link), reroute in engine.swift.reroutes.by_cause.items():
        rules = engine.swift.reroutes.rules.get(link, {})
        started_at, installed_at = reroute.burst.started_at, reroute.installed_at
        yield {
            "peer": reroute.peer,
            "link": list(reroute.ends),
            "coded": link in engine.codes.carried,
            "withdrawals": reroute.withdrawals,
            "burst_withdrawals": reroute.burst.withdrawals,
            "burst_open": reroute.burst.closed_at is None,
            "score": round(reroute.score, 3),
            "burst_share": round(reroute.burst_share, 3),
            "withdrawn_share": round(reroute.withdrawn_share, 3),
            "prefixes": reroute.prefixes,
            "rules": len(rules),
            "next_hops": sorted({hop.name for hop in rules.values()}),
            "age_s": round(now - reroute.inferred_at, 1),
            "inferred_after_ms": round((reroute.inferred_at - started_at) * 1000, 1),
            "installed_after_ms": installed_at and round((installed_at - started_at) * 1000, 1),
            "packets": sum(packets[key] for key in rules),
            "started_at": round(epoch + started_at, 4),
        }


def _describe(policy: Policy) -> str:
    words = []
    if policy.protocol is not None:
        words.append(protocol_name(policy.protocol))
    for side, within, (low, high) in (
        ("from", policy.src, policy.src_port),
        ("to", policy.dst, policy.dst_port),
    ):
        if within:
            words.append(f"{side} {format_prefix(within)}")
        if (low, high) != ANY_PORT:
            words.append(f"{side} port {low}" + (f"-{high}" if high > low else ""))
    return " ".join(words) or "everything"


def policy(policies: Policies, participant: Participant, rule: Rule) -> PolicyRow:
    outbound = rule.policy if isinstance(rule.policy, Outbound) else None
    unsaid = rule.family is Family.IPV6 and not rule.policy.named_families
    return {
        "participant": participant.name,
        "direction": "outbound" if outbound else "inbound",
        "cookie": rule.policy.cookie,
        "match": _describe(rule.policy) + " in IPv6" * unsaid,
        "family": rule.family.value,
        "to": rule.target.name,
        "yield_to_reroutes": outbound.yield_to_reroutes if outbound else None,
        "in_force": policies.in_force(rule),
        "entries": len(rule.keys),
    }
