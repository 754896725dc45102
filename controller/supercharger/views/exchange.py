"""An exchange's state as plain data, for `show` and `explain`."""

from collections.abc import Iterator, Mapping

from supercharger.config.exchange import Outbound, Policy
from supercharger.core.acl.rules import protocol_name
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Action, Slot, Table
from supercharger.core.dataplane.ids import numbers_in
from supercharger.core.dataplane.trace import Exit, Trace, changed, follow, tag_fields
from supercharger.core.engine import Engine
from supercharger.core.exchange.loc_rib import NO_OFFER
from supercharger.core.exchange.participant_out import key_of
from supercharger.core.exchange.participants import Participant
from supercharger.core.exchange.role import ExchangeRole
from supercharger.core.exchange.steering import Rule
from supercharger.core.exchange.tag_review import ParticipantTags
from supercharger.core.routing.adj_rib_in import NO_ROUTES, Route
from supercharger.core.routing.as_links import format_link
from supercharger.core.tags.layout import GROUP, MASK, SUPERSET
from supercharger.core.tags.table import Tag
from supercharger.model.addresses import (
    Address,
    Prefix,
    around,
    format_address,
    format_mac,
    format_prefix,
    make_prefix,
)
from supercharger.model.five_tuple import ANY_PORT, Packet
from supercharger.views import rows as views
from supercharger.views.explain import field_meanings, no_route
from supercharger.views.rows import Row


def port_rows(engine: Engine[ExchangeRole], participant: Participant) -> Row:
    """Each port as the peer and as the router that it is."""
    tags = engine.role.tags_of[participant]
    rows = [
        views.neighbour(engine, feed.neighbour)
        | {
            "participant": participant.name,
            "asn": participant.settings.asn,
            "routes": feed.neighbour.prefixes,
            "drained": feed.neighbour.drained or feed.drained,
            "protected": sum(tag.routes for tag in tags.by_mac.values()),
            "pending": feed.pending + engine.pending + feed.end_of_rib_due,
        }
        for feed in engine.role.feeds_of(participant)
    ]
    return {"peers": rows, "routers": rows}


def _names(engine: Engine[ExchangeRole], participants: int) -> list[str]:
    known = engine.role.participants.by_number
    return [known[number].name for number in numbers_in(participants) if number in known]


def tag(engine: Engine[ExchangeRole], tags: ParticipantTags, tag: Tag) -> Row:
    return {
        "router": tags.participant.name,
        "tag": format_mac(tag.mac),
        "virtual_next_hop": format_address(tag.address),
        "group": tag.group.id,
        "next_hops": [hop.name for hop in tag.group.hops],
        "detours": views.detours(tag.detours),
        "announcers": _names(engine, tag.announcers),
        "prefixes": tag.routes,
        "in_switch": tags.status(tag).value,
    }


def pool(engine: Engine[ExchangeRole], tags: ParticipantTags) -> Row:
    return {
        "router": tags.participant.name,
        "in_use": tags.pool.in_use,
        "resting": len(tags.pool.resting),
        "limit": tags.pool.limit,
        "form": engine.role.form.name,
        "prefixes_short": tags.short,
    }


def describe(policy: Policy) -> str:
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


def policy(engine: Engine[ExchangeRole], participant: Participant, rule: Rule) -> Row:
    outbound = rule.policy if isinstance(rule.policy, Outbound) else None
    return {
        "participant": participant.name,
        "direction": "outbound" if outbound else "inbound",
        "cookie": rule.policy.cookie,
        "match": describe(rule.policy),
        "to": rule.target.name,
        "yield_to_reroutes": outbound and outbound.yield_to_reroutes,
        "in_force": engine.role.policies.in_force(rule),
        "entries": len(rule.keys),
    }


def _told(
    engine: Engine[ExchangeRole], participant: Participant, prefix: Prefix
) -> tuple[Route, Tag | None] | None:
    choice = engine.role.offers.table.get(prefix, NO_OFFER).to(participant.bit)
    if choice is None:
        return None
    meaning = key_of(choice.kind, participant.targets)
    if meaning is None or engine.role.feeds_of(participant)[0].drained:
        return choice.route, None
    return choice.route, engine.role.tags_of[participant].given.get(meaning)


def prefix(engine: Engine[ExchangeRole], participant: Participant, prefix: Prefix) -> Row:
    """The routes that a participant may use, the best first, and what it is told."""
    usable = engine.rib.table.get(prefix, NO_ROUTES).usable()
    usable = [
        route for route in usable if engine.role.participants.audience_of(route) & participant.bit
    ]
    route, given = _told(engine, participant, prefix) or (None, None)
    next_hop = given.address if given else route.hop.address if route else None
    return {
        "prefix": format_prefix(prefix),
        "next_hop": next_hop and format_address(next_hop),
        "tag": given and format_mac(given.mac),
        "backups": [hop.name for hop in given.group.hops[1:]] if given else [],
        "routes": views.ranked(usable),
    }


def explain(
    engine: Engine[ExchangeRole],
    participant: Participant,
    address: Address,
    packet: Packet | None,
    fragment: bool,
) -> Row:
    answer = no_route(participant.name, address)
    covering = around(make_prefix(address, 32))
    found = next(((p, told) for p in covering if (told := _told(engine, participant, p))), None)
    if found is None:
        return answer | {"policies": []}
    route, given = found[1]
    mac = given.mac if given else engine.adjacencies.macs[route.hop.address]
    hops = {
        engine.adjacencies.locate(hop.address): hop
        for m in engine.role.participants
        for hop in m.hops
    }

    def trace(changes: Mapping[Slot, Action | None]) -> Trace:
        entries = changed(engine.tables.wanted, changes)
        return follow(entries, participant.settings.ports[0].port, mac, packet, fragment)

    def name(way: Trace) -> str:
        return (
            hops[way.exit].name
            if isinstance(way.exit, Exit)
            else f"dropped: {way.exit.name.lower()}"
        )

    now = trace({})
    plans = {}
    if isinstance(now.exit, Exit):
        plans[f"next hop {name(now)}"] = engine.failover_plan(hops[now.exit].address)
    for _, code, _ in given.detours if given else ():
        plans[f"link {format_link(code.link)}"] = engine.swift.reroutes.if_failed(code.link)
    exits = {failure: name(trace(plan)) for failure, plan in plans.items()}
    return (
        answer
        | prefix(engine, participant, found[0])
        | {
            "exit": name(now),
            "failures": [{"failure": f, "exit": e} for f, e in exits.items() if e != name(now)],
            "fields": list(_fields(engine, participant, given)) if given else [],
            "policies": [
                policy(engine, owner, rule)
                for table, key in now.rules
                for owner, rules in engine.role.policies.rules.items()
                for rule in rules
                if rule.table is table and key in rule.keys
            ],
        }
    )


def _fields(engine: Engine[ExchangeRole], participant: Participant, tag: Tag) -> Iterator[Row]:
    form, key = engine.role.form, schema.tag.key(router=participant.number, tag=tag.mac)
    links, announcers = tag_fields(engine.tables.wanted[Table.TAG][key], tag.mac)
    values = {GROUP: 0} | form.announcers.unpack(announcers) | form.links.unpack(links)
    values[GROUP] = tag.group.id
    widths = {GROUP: form.group_bits} | form.announcers.widths | form.links.widths
    means = field_meanings(tag.group.hops, tag.detours)
    if tag.announcers:
        places = engine.role.tags_of[participant].supersets.places[values[SUPERSET]]
        means[SUPERSET] = ", ".join(n for place in places for n in _names(engine, 1 << place))
        means[MASK] = "announced by " + ", ".join(_names(engine, tag.announcers))
    for name, value in values.items():
        yield {"field": name, "bits": widths[name], "value": value, "means": means.get(name)}
