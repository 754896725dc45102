"""Why a packet goes where it goes, now and after each failure that it is protected against."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NotRequired, TypedDict

from supercharger.core.dataplane import hits
from supercharger.core.dataplane.entries import Action, Found, Slot, Table
from supercharger.core.dataplane.trace import Exit, Trace, changed, follow
from supercharger.core.engine import Engine
from supercharger.core.routing.as_links import format_link
from supercharger.model.addresses import (
    Address,
    around,
    contains,
    family_of,
    format_address,
    format_mac,
    host_prefix,
)
from supercharger.model.five_tuple import Packet
from supercharger.views import acl, cache, echoes, steering, walk
from supercharger.views.roles import View
from supercharger.views.routes import PrefixRow, Told
from supercharger.views.tags import FieldRow


class Failure(TypedDict):
    failure: str
    exit: str
    seen_by: NotRequired[str]
    """Only where the config has echoes."""


class Rerouted(TypedDict):
    link: str
    peers: list[str]
    """Those whose withdrawals point to it."""
    next_hop: str


class Explanation(PrefixRow, total=False):
    address: str
    router: str
    exit: str | None
    failures: list[Failure]
    fields: list[FieldRow]
    policies: list[steering.PolicyRow]
    cache: cache.CacheLookup
    acl: acl.RuleRow | None
    acl_exceptions: list[acl.RuleRow]
    """With only a destination given: the earlier rules that take some of the packets to it."""
    reroute: Rerouted | None
    tables: list[walk.Step]


def explain(
    view: View[Any], name: str, address: Address, packet: Packet | None = None, later: bool = False
) -> Explanation:
    """`later` says that the packet is a fragment other than the first."""
    engine, client = view.engine, view.clients[name].of_family(family_of(address))
    prefix, told = view.lookup(client, address)
    answer: Explanation = {"address": format_address(address), "router": name, "prefix": None}
    answer |= {"routes": [], "tag": told.row["tag"], "fields": [], "exit": None, "failures": []}
    if prefix is not None:
        answer = {**answer, **view.prefix(client, prefix), **told.row}
    covering = around(host_prefix(address))
    answer["rejected"] = [row for each in covering for row in view.rejected(client, each)]
    answer |= {"reroute": None, "tables": []}
    for small in engine.caches.values():
        if small.tags is client and client.family is family_of(address):
            answer["cache"] = cache.explain(small, address)
            if not answer["cache"]["hit"]:
                misses = small.misses
                found = hits.miss(misses.tables.wanted, client.number, address)
                answer["tables"] += walk.steps(engine, misses.tables, found)
                path: hits.Hits = {Table.MISS_PATH: misses.path_key}
                answer["tables"] += walk.steps(engine, engine.tables, path)
    entries: Found = engine.tables.wanted
    entries = entries if packet else hits.for_any_packet(entries, family_of(address))
    probe = packet or Packet(address, address, 0, 0, 0)
    port, vlan = view.way_in(client, told)
    met: list[Slot] = []
    segments = engine.site.segments
    crosses = bool(told.tag or not segments or segments.of(told.next_hop or 0))
    mac = told.tag.mac if told.tag else engine.adjacencies.macs.get(told.next_hop or 0)
    if mac and crosses:
        found = hits.walk(entries, port, vlan, mac, probe, later)
        answer["tables"] += walk.steps(engine, engine.tables, found)
    answer["tables"] = walk.in_order(answer["tables"])
    # Only an exchange's policies can steer a packet that has no tag.
    if mac and (told.tag or view.policies):
        trace = partial(follow, port=port, mac=mac, packet=probe, later_fragment=later, vlan=vlan)
        exits = _exits(engine, entries, told, trace, bool(view.policies))
        answer["exit"], answer["failures"], met = exits
        answer["reroute"] = _reroute(engine, met)
        if told.tag:
            answer["fields"] = view.fields(client, told.tag)
    elif told.next_hop:
        hop = engine.hops.by_address.get(told.next_hop)
        answer["exit"] = hop.name if hop else format_address(told.next_hop)
        if view.policies and not hop:  # Every other next hop of an exchange is in its config.
            answer["exit"] = "dropped: blackhole"
    if policies := view.policies:
        answer["policies"] = [
            steering.policy(policies, owner, rule)
            for table, key in met
            for owner, rules in policies.rules.items()
            for rule in rules
            if rule.table is table and key in rule.keys
        ]
    if not crosses:
        return answer | {"acl": None}
    if packet:
        return _with_acl(engine, answer, address, acl.rule_met(engine, packet, later))
    if answer["exit"] is None:
        return answer
    rule, answer["acl_exceptions"] = acl.rules_for(engine, address)
    return _with_acl(engine, answer, address, rule)


def _reroute(engine: Engine, met: list[Slot]) -> Rerouted | None:
    reroutes = engine.swift.reroutes
    for link, rules in reroutes.rules.items():
        for hop in (
            rules[key] for table, key in met if table is Table.FAST_REROUTE and key in rules
        ):
            causes = [each for (_, other), each in reroutes.by_cause.items() if other == link]
            peers = [each.peer for each in causes]
            return Rerouted(link=format_link(causes[0].ends), peers=peers, next_hop=hop.name)
    return None


def _exits(
    engine: Engine, entries: Found, told: Told, trace: Callable[[Found], Trace], has_policies: bool
) -> tuple[str, list[Failure], list[Slot]]:
    """The exit now, those after each failure, and the rules that the packet meets now."""
    family = family_of(told.next_hop or 0)
    backups, detours = (told.tag.group.hops, told.tag.detours) if told.tag else ((), ())
    # Several next hops may share a MAC and a port, and then the tag's own has the say.
    known = sorted(
        engine.hops.by_address.values(), key=lambda hop: family_of(hop.address) is family
    )
    hops = *known, *backups, *(detour.hop for detour in detours)
    segments, places = engine.site.segments, {}
    for each in hops:
        if place := engine.adjacencies.locate(each.address):
            places[*place, segments.vlan_for(each.address) if segments else 0] = each

    def after(changes: Mapping[Slot, Action | None]) -> str:
        fate = trace(changed(entries, changes)).exit
        if not isinstance(fate, Exit):
            return f"dropped: {fate.name.lower()}"
        return places[fate[:3]].name if fate[:3] in places else format_mac(fate.mac)

    (fate, met), now, failures = trace(entries), after({}), []
    hop = places.get(fate[:3]) if isinstance(fate, Exit) else None
    if hop and (then := after(engine.failover_plan(hop.address))) != now:
        failures.append(Failure(failure=f"next hop {now}", exit=then))
        if any(engine.config.echoes()):
            failures[0]["seen_by"] = echoes.watcher(engine, hop)
    for depth, code, _ in detours:
        crossing = told.crossings[depth - 1] if told.crossings else None
        link = format_link((crossing.near, crossing.far) if crossing else code.link)
        then = after(engine.swift.reroutes.if_failed(code.link))
        # A policy may overrule a reroute, which then protects nothing.
        if then != now or not has_policies:
            failures.append(Failure(failure=f"link {link}", exit=then))
    return now, failures, met


def _with_acl(
    engine: Engine, answer: Explanation, address: Address, rule: acl.RuleRow | None
) -> Explanation:
    answer["acl"] = rule
    if rule and rule["action"] == "deny":
        return answer | {"exit": "dropped: acl_denied", "failures": []}
    routed, subnets = answer["exit"], engine.config.subnets
    on_segment = any(contains(subnet, address) for subnet in subnets)
    if not (rule and rule["peer_in_use"]) or on_segment or routed is None:
        return answer
    failure = f"next hop {rule['peer']}"
    if routed == rule["peer"]:
        failures = [one for one in answer["failures"] if one["failure"] == failure]
    else:
        failures = [{"failure": failure, "exit": routed}]
    return answer | {"exit": rule["peer"], "failures": failures}
