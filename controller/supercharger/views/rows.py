"""The engine's state as plain data, for `show`."""

from collections.abc import Iterable
from typing import Any, TypeAlias

from supercharger.core.engine import Engine
from supercharger.core.router.router_out import RouterOut
from supercharger.core.routing.adj_rib_in import NO_ROUTES, Route
from supercharger.core.routing.as_links import Link, format_link
from supercharger.core.routing.decision import best, losers
from supercharger.core.routing.neighbours import Neighbour
from supercharger.core.swift.reroutes import Reroute
from supercharger.core.tags.groups import Group
from supercharger.core.tags.link_codes import Detour
from supercharger.core.tags.table import Tag, Tags
from supercharger.model.addresses import Prefix, format_address, format_mac, format_prefix
from supercharger.model.routes import ORIGINS, format_path

Row: TypeAlias = dict[str, Any]


def peers(engine: Engine[Any]) -> Row:
    return {
        "peers": [
            neighbour(engine, feed.neighbour)
            | {
                "asn": feed.settings.asn,
                "routes": feed.neighbour.prefixes,
                "exported": len(feed.sent),
                "drained": feed.neighbour.drained,
                "misdirected": engine.role.misdirected.packets_of(feed.neighbour),
            }
            for feed in getattr(engine.role, "peers", {}).values()
        ],
        "routers": [
            neighbour(engine, feed.neighbour)
            | {
                "routes": feed.neighbour.prefixes,
                "prefixes": len(feed.sent),
                "protected": feed.protected,
                "drained": feed.drained,
                "pending": feed.pending + engine.pending,
            }
            for feed in getattr(engine.role, "routers", {}).values()
        ],
        "role": engine.ha_role,
        "own_link_lost": engine.liveness.cut_off,
    }


def neighbour(engine: Engine, neighbour: Neighbour) -> Row:
    session = neighbour.session
    place = engine.adjacencies.locate(neighbour.address)
    waiting = "held" if neighbour.stale else "down" if neighbour.failures else "waiting"
    wrong_mac = engine.segment.pins.cause(neighbour.address)
    state = "wrong_mac" if wrong_mac else neighbour.health.name.lower()
    return {
        "name": neighbour.name,
        "address": format_address(neighbour.address),
        "up": session is not None,
        "state": state if session else waiting,
        "end_of_rib": bool(session and session.complete),
        "bfd": ("up" if neighbour.bfd_up else "down") if neighbour.settings.bfd else "off",
        "bfd_failures": neighbour.bfd_failures,
        "failures": neighbour.failures,
        "last_error": wrong_mac or neighbour.last_error,
        "mac": place and format_mac(place[0]),
        "port": place and place[1],
        "ignored": dict(neighbour.ignored),
    }


def group(engine: Engine, group: Group) -> Row:
    tags = [t for f in getattr(engine.role, "routers", {}).values() for t in f.tags.by_mac.values()]
    return {
        "id": group.id,
        "next_hops": [hop.name for hop in group.hops],
        "active": group.active.name,
        "tags": group.tags,
        "prefixes": sum(tag.routes for tag in tags if tag.group is group),
    }


def tag(tags: Tags, tag: Tag) -> Row:
    return {
        "router": tags.name,
        "tag": format_mac(tag.mac),
        "virtual_next_hop": format_address(tag.address),
        "group": tag.group.id,
        "next_hops": [hop.name for hop in tag.group.hops],
        "detours": detours(tag.detours),
        "prefixes": tag.routes,
        "in_switch": tags.status(tag).value,
    }


def detours(some: Iterable[Detour]) -> list[str]:
    return [f"{format_link(detour.code.link)} by {detour.hop.name}" for detour in some]


def reroute(engine: Engine, link: Link, reroute: Reroute, now: float) -> Row:
    rules = engine.swift.reroutes.rules.get(link, {})
    started_at, installed_at = reroute.burst.started_at, reroute.installed_at
    return {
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
    }


def pool(tags: Tags) -> Row:
    return {
        "router": tags.name,
        "in_use": tags.pool.in_use,
        "resting": len(tags.pool.resting),
        "limit": tags.pool.limit,
    }


def prefix(engine: Engine, feed: RouterOut, prefix: Prefix) -> Row:
    """A prefix's routes, the best first, and what the router was told."""
    routes = engine.rib.table.get(prefix, NO_ROUTES)
    usable = routes.usable(feed.view)
    rows = ranked(usable)
    for route in routes.routes:
        if route not in usable and (feed.view is None or route.session.neighbour in feed.view):
            why = "next hop is down" if route.session.usable else "session is down"
            rows.append(_route(route, why))
    advert = feed.sent.get(prefix)
    given = advert.tag if advert else None
    return {
        "prefix": format_prefix(prefix),
        "next_hop": advert and format_address(advert.next_hop),
        "tag": given and format_mac(given.mac),
        "backups": [hop.name for hop in given.group.hops[1:]] if given else [],
        "routes": rows,
    }


def ranked(usable: list[Route]) -> list[Row]:
    """The best route first, and then each other one with the reason why it lost."""
    reasons = losers(usable)
    order = [best(usable), *reversed(reasons)] if usable else []
    return [_route(route, reasons.get(route)) for route in order]


def _route(route: Route, lost: str | None) -> Row:
    attributes = route.attributes
    return {
        "peer": route.session.neighbour.name,
        "next_hop": format_address(attributes.next_hop),
        "as_path": format_path(attributes.as_path),
        "origin": ORIGINS[attributes.origin],
        "local_pref": route.local_pref,
        "med": attributes.med,
        "communities": [f"{value >> 16}:{value & 0xFFFF}" for value in attributes.communities],
        "lost": lost,
    }
