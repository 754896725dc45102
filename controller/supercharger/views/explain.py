"""Why a packet goes where it goes, now and after each failure that it is protected against."""

from collections.abc import Iterable, Mapping, Sequence

from supercharger.core.dataplane.entries import Action, Slot
from supercharger.core.dataplane.trace import Exit, changed, follow
from supercharger.core.engine import Engine
from supercharger.core.router.router_out import RouterOut
from supercharger.core.routing.as_links import Crossing, format_link
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.tags.layout import GROUP
from supercharger.core.tags.link_codes import Detour, backup_field, link_field
from supercharger.core.tags.table import Tag
from supercharger.model.addresses import Address, around, format_address, format_mac, make_prefix
from supercharger.views import cache as cache_views
from supercharger.views import rows
from supercharger.views.rows import Row


def no_route(router: str, address: Address) -> Row:
    return {
        "address": format_address(address),
        "router": router,
        "prefix": None,
        "routes": [],
        "tag": None,
        "fields": [],
        "exit": None,
        "failures": [],
    }


def explain(engine: Engine, feed: RouterOut, address: Address) -> Row:
    covering = list(around(make_prefix(address, 32)))
    prefix = next((p for p in covering if p in feed.sent), None)
    if prefix is None:
        prefix = next((p for p in covering if p in engine.rib.table), None)
    answer = no_route(feed.neighbour.name, address)
    if cache := engine.caches.get(feed.neighbour.address):
        answer["cache"] = cache_views.explain(cache, address)
    advert = None
    if prefix is not None:
        answer |= rows.prefix(engine, feed, prefix)
        advert = feed.sent.get(prefix)
    next_hop = cache_views.next_hop_for(cache, address) if cache else advert and advert.next_hop
    if advert and next_hop == advert.next_hop:
        way = advert.tag and _way(engine, feed, advert.tag, advert.route.crossings)
        return answer | (way or {"exit": advert.route.hop.name})
    # The packet follows the router's entry, which BGP's last change has yet to reach.
    tag = next((tag for tag in feed.tags.by_mac.values() if tag.address == next_hop), None)
    if prefix is not None:
        answer["next_hop"] = next_hop and format_address(next_hop)
    answer["tag"] = tag and format_mac(tag.mac)
    if tag:
        return answer | _way(engine, feed, tag, ())
    hop = engine.hops.by_address.get(next_hop or 0)
    return answer | {"exit": hop.name if hop else next_hop and format_address(next_hop)}


def _way(engine: Engine, feed: RouterOut, tag: Tag, crossings: Sequence[Crossing]) -> Row:
    hops = *tag.group.hops, *(detour.hop for detour in tag.detours)
    names = {engine.adjacencies.locate(hop.address): hop for hop in hops}
    port = engine.config.routers[feed.tags.number - 1].port

    def exit_of(changes: Mapping[Slot, Action | None]) -> str:
        way = follow(changed(engine.tables.wanted, changes), port, tag.mac).exit
        if not isinstance(way, Exit):
            return f"dropped: {way.name.lower()}"
        return names[way].name if way in names else format_mac(way.mac)

    now = exit_of({})
    failures = [
        {"failure": f"next hop {now}", "exit": exit_of(engine.failover_plan(hop.address))}
        for hop in names.values()
        if hop.name == now
    ]
    failures = [failure for failure in failures if failure["exit"] != now]
    for depth, code, _ in tag.detours:
        crossing = crossings[depth - 1] if crossings else None
        after = engine.swift.reroutes.if_failed(code.link)
        link = format_link((crossing.near, crossing.far) if crossing else code.link)
        failures.append({"failure": f"link {link}", "exit": exit_of(after)})
    return {"exit": now, "failures": failures, "fields": _fields(engine, tag)}


def field_meanings(hops: Iterable[NextHop], detours: Iterable[Detour]) -> dict[str, str]:
    meanings = {GROUP: " then ".join(hop.name for hop in hops)}
    for detour in detours:
        link, backup = link_field(detour.depth), backup_field(detour.depth)
        meanings |= {link: format_link(detour.code.link), backup: detour.hop.name}
    return meanings


def _fields(engine: Engine, tag: Tag) -> list[Row]:
    meanings = field_meanings(tag.group.hops, tag.detours)
    return [
        {
            "field": name,
            "bits": engine.layout.widths[name],
            "value": value,
            "means": meanings.get(name),
        }
        for name, value in engine.layout.unpack(tag.mac).items()
    ]
