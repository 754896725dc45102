"""Reads two looks at a running controller, some seconds apart."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias

from supercharger.checks.doctor.machine import NeighbourTable
from supercharger.control import Answer

Row: TypeAlias = Mapping[str, Any]

LINUX_NEIGHBOURS = 1024

_LINES = "the lines of `supercharger config router`"
_OFFLOAD = "`ethtool --offload INTERFACE tx off tso off gso off gro off`"


class Finding(NamedTuple):
    check: str
    about: str
    problem: str
    cure: str
    level: Literal["problem", "note"] = "problem"
    """A note may be as the operator wants it, or may not apply."""


@dataclass(frozen=True)
class Evidence:
    before: Answer
    after: Answer
    """The controller's answers to `peers`, `switch`, `tags` and `checkup`, merged."""
    ports_with_offload: list[int] = field(default_factory=list)
    neighbour_tables: Mapping[str, NeighbourTable | None] = field(default_factory=dict)
    """By family, where the router is this machine."""


def findings(evidence: Evidence) -> list[Finding]:
    """Causes come before what follows from them, and the notes last."""
    now = evidence.after
    found = [*_switches(now), *_offload(evidence), *_sessions(now), *_bmp(now)]
    if now["links"] and now["role"] == "primary" and all(s["connected"] for s in now["switches"]):
        found += _links(evidence)
    found += [*_echoes(now), *_neighbour_entries(evidence)]
    if now["role"] != "primary":
        cure = "Run this on the primary too, which alone reads the switch's counters."
        found.append(Finding("standby", "controller", "It is not the primary.", cure, "note"))
    return sorted(dict.fromkeys(found), key=lambda each: each.level == "note")


def _because(error: str | None) -> str:
    return f": {error}." if error else "."


def _switches(now: Answer) -> Iterator[Finding]:
    for switch in now["switches"] if now["role"] == "primary" else ():
        about, why = f"switch {switch['grpc']}", _because(switch["last_error"])
        if not switch["connected"]:
            cure = "Start it, or correct `grpc` and `device_id` in the config."
            yield Finding("switch", about, f"It is not connected{why}", cure)
        elif switch["refused"] and switch["pending"]:
            cure = "See the log, and the tables' use in `supercharger show switch`."
            yield Finding("switch", about, f"It refuses entries{why}", cure)


def _offload(evidence: Evidence) -> Iterator[Finding]:
    for port in evidence.ports_with_offload:
        yield Finding(
            "checksum-offload",
            f"port {port}",
            "Frames arrive without their checksums, and a software switch passes them on so. "
            "Their receivers drop them.",
            f"Run {_OFFLOAD} for both ends of that port's link.",
        )


def _label(row: Row, now: Answer) -> str:
    families = {each["family"] for each in now["routers"]}
    return f"{row['name']} ({row['family']})" if len(families) > 1 else str(row["name"])


def _sessions(now: Answer) -> Iterator[Finding]:
    beside = bool(now["links"])
    for row in now["routers"]:
        about = _label(row, now)
        if not row["up"]:
            cure = f"Give it {_LINES}, and check that it can reach the controller."
            yield Finding("session", about, f"It has no session{_because(row['last_error'])}", cure)
        elif row["drained"]:
            cure = "Run `supercharger drain --undo`."
            yield Finding("drained", about, "It is drained, so nothing is protected.", cure)
        if beside and row["up"]:
            yield from _feed({**row, **now["feeds"][row["family"]]}, about)
    for row in () if beside else now["peers"]:
        about = _label(row, now)
        if not row["up"]:
            cure = "Check its address, AS and password at both ends."
            yield Finding("session", about, f"It has no session{_because(row['last_error'])}", cure)
        elif not row["routes"]:
            skipped = ", ".join(f"{n:,} {kind}" for kind, n in row["ignored"].items())
            problem = "Its session has no routes" + _because(skipped and f"we skipped {skipped}")
            yield Finding(
                "no-routes", about, problem, "Check its export policy, and ours for import."
            )


def _feed(feed: Row, about: str) -> Iterator[Finding]:
    if not feed["add_path"] and feed["routes_from"] == "add-path":
        problem = "It offers no ADD-PATH, so we do not know its backup routes."
        yield Finding("no-add-path", about, problem, f"Give it {_LINES}.")
    elif not feed["add_path"] and feed["without_local_pref"]:
        problem = "It offers no ADD-PATH, and its BMP leaves out the local preferences."
        yield Finding("no-add-path", about, problem, f"Give it {_LINES}.")
    elif feed["doubt"]:
        cure = "Copies are sent once all its routes are known."
        yield Finding("routes-in-doubt", about, f"Nothing is protected: {feed['doubt']}.", cure)
    elif not feed["routes"]:
        cure = "Let its export policy for our session pass every route."
        yield Finding("no-routes", about, "It tells us no route.", cure)
    elif not feed["routes_by_links"]:
        problem = f"None of its {feed['routes']:,} routes has a next hop on a link."
        cure = "It must not set itself as next hop towards us. Check each link's `subnet` too."
        if feed["family"] == "ipv6" and ":" not in feed["address"]:
            cure += f" FRR needs a global IPv6 address on the interface that has {feed['address']}."
        yield Finding("no-routes", about, problem, cure)
    elif not feed["protected"] and not feed["pending"] and not feed["drained"]:
        problem = "No prefix has a clear best route on a link, and a backup on a link."
        cure = 'See `supercharger show routes`. If routes tie, prefer one or set ties = "protect".'
        yield Finding("nothing-protected", about, problem, cure)


def _bmp(now: Answer) -> Iterator[Finding]:
    if not (bmp := now["monitoring"]):
        return
    if not bmp["connected"] and bmp["refused"]:
        problem = f"It is not connected by BMP, and a call from {bmp['refused']} was refused."
        cure = f"Make it call from {now['routers'][0]['address']}, its address in the config."
    elif not bmp["connected"]:
        problem = f"It is not connected by BMP{_because(bmp['last_error'])}"
        cure = f"Give it {_LINES}. FRR's bgpd needs `-M bmp`."
    elif bmp["pre_policy_messages"] and not bmp["post_policy_messages"]:
        problem = "Its BMP reports routes only before policy, and those are not used."
        cure = "Turn on post-policy monitoring."
    else:
        return
    yield Finding("no-bmp", now["routers"][0]["name"], problem, cure)


def _links(evidence: Evidence) -> Iterator[Finding]:
    before, now = evidence.before, evidence.after
    pools = list(zip(before["link_pools"], now["link_pools"], strict=False))
    in_use = [pool for earlier, pool in pools if pool["tagged"] > earlier["tagged"]]
    for earlier, link in zip(before["links"], now["links"], strict=False):
        if finding := _wire(link):
            yield finding
            continue
        for pool in (each for each in now["link_pools"] if each["link"] == link["name"]):
            about, family = _label({**pool, "name": link["name"]}, now), pool["family"]
            if not pool["routes"] and now["feeds"][family]["routes_by_links"]:
                cure = (
                    "Check the router's session with that peer, and the link's `subnet`. "
                    f"On a software switch, BGP needs {_OFFLOAD}."
                )
                yield Finding("no-routes", about, "The router has no route by this link.", cure)
            elif pool["protected"] and pool not in in_use:
                sending = link["from_router"] > earlier["from_router"]
                yield _untagged(about, pool, sending, any(p["family"] == family for p in in_use))


def _wire(link: Row) -> Finding | None:
    vlan = f" with VLAN {link['vlan']}" if link["vlan"] else " without a VLAN"
    cure = "Check the cables, and the link's `router_port`, `peer_port` and `vlan`."
    for side, port in ("router", link["router_port"]), ("peers", link["peer_port"]):
        if not link[f"from_{side}"]:
            problem = f"No frame{vlan} has come from the {side}, on port {port}."
            return Finding("no-traffic", link["name"], problem, cure)
    if not (link["router_mac"] and link["router_addresses"]):
        problem = "The router has not been found on it, so no traffic can be moved there."
        cure = (
            "Check that the ports are not swapped, and that a BMv2 runs with `--cpu-port 255`. "
            "Otherwise give the link its `router_address`."
        )
        return Finding("router-unknown", link["name"], problem, cure)
    if link["drained"]:
        cure = "Run `supercharger drain --undo` with `--peer` and this name."
        return Finding("drained", link["name"], "It is drained.", cure, "note")
    return None


def _untagged(about: str, pool: Row, sending: bool, elsewhere: bool) -> Finding:
    """`elsewhere`: tagged packets come on another link, so the router does prefer copies."""
    copies = f"{pool['protected']:,} copies"
    if not pool["router_has_subnet"]:
        return Finding(
            "no-arp",
            about,
            f"The router has not asked for the pool {pool['pool']}, so it cannot use our {copies}.",
            f"Add {pool['second_address']} to its interface for this link, and turn off ARP "
            "inspection there.",
        )
    if sending and not elsewhere:
        return Finding(
            "not-preferred",
            about,
            f"The router has {copies}, and sends no packet by them.",
            f"Unless those prefixes are idle, it does not prefer our copies. Give it {_LINES}, "
            "and check that no import policy drops them or sets their next hop.",
        )
    problem = f"No packet went by its {copies} while we watched."
    return Finding("no-traffic", about, problem, "Try a longer `--wait`.", "note")


def _echoes(now: Answer) -> Iterator[Finding]:
    for row in now["peers"] if now["role"] == "primary" else ():
        if row.get("echo", "off") not in ("off", "armed") and row["routes"]:
            cure = (
                "The peer must forward a packet for the router's address back to it. Check its "
                "filters and reverse-path check, or raise `interval_ms`."
            )
            problem = f"Echoes do not watch it{_because(row['echo_reason'])}"
            yield Finding("no-echo", _label(row, now), problem, cure)
    for pool in now["link_pools"]:
        if not pool["echo"]:
            problem = "It has no echoes, so a silent failure lasts until a slower check finds it."
            yield Finding("no-echo", pool["link"], problem, "Give the link an `echo`.", "note")


def _neighbour_entries(evidence: Evidence) -> Iterator[Finding]:
    now = evidence.after
    for pool in now["pools"]:
        if 0 < pool["limit"] <= pool["in_use"]:
            problem = (
                f"All {pool['limit']:,} virtual next hops are in use, which limits protection."
            )
            cure = "Raise `max_virtual_next_hops` or widen the pool, if the router has the entries."
            yield Finding(
                "neighbour-entries", pool.get("link", pool["router"]), problem, cure, "note"
            )
    for need in now["neighbour_entries"]:
        table, about = evidence.neighbour_tables.get(need["family"]), _label(need, now)
        cure = f"or lower `max_virtual_next_hops`. It may come to need {need['most']:,}."
        if table and table.limit < need["most"]:
            yield Finding(
                "neighbour-entries",
                about,
                f"It keeps {table.limit:,} neighbours and needs {need['now']:,} now. Traffic to "
                "those beyond its limit is lost.",
                f"Raise {table.setting}, {cure}",
            )
        elif not table and min(need["most"], 2 * need["now"]) > LINUX_NEIGHBOURS:
            problem = (
                f"It needs {need['now']:,} neighbour entries now. Linux keeps 1,024 by default."
            )
            yield Finding("neighbour-entries", about, problem, f"Check its limit, {cure}", "note")
