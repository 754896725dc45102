"""How each answer of `show` is printed. Nothing here is slow to import."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from supercharger.cli.output import date, print_facts, print_json, print_table, say
from supercharger.cli.peers import family_column, peer, peers
from supercharger.cli.sockets import question
from supercharger.control import Answer

RULE_KEYS = "rule", "match", "action", "peer", "peer_in_use", "bits_a_second", "entries", "packets"
_MATCH_KEYS = "participant", "direction", "cookie", "match", "to"
POLICY_KEYS = *_MATCH_KEYS, "yield_to_reroutes", "in_force", "entries", "packets"


def miss_share(cache: Mapping[str, Any]) -> str:
    return "no traffic seen" if cache["miss_share"] is None else f"{cache['miss_share']:.1%}"


def links(answer: Answer) -> None:
    wiring = "name", "router_port", "peer_port", "vlan", "router_mac", "router_addresses"
    routes = "next_hops", "routes", "protected", "drained"
    print_table(answer["links"], *wiring, *routes, "from_router", "from_peers", "tagged")


def groups(answer: Answer) -> None:
    print_table(answer["groups"], "id", "next_hops", "active", "tags", "prefixes", "packets")


def tags(answer: Answer) -> None:
    tag = "router", "virtual_next_hop", "tag", "group", "next_hops", "detours", "announcers"
    print_table(answer["tags"], *tag, "prefixes", "packets", "in_switch")
    pool = (
        "router",
        "link",
        *family_column(answer["pools"]),
        "in_use",
        "resting",
        "limit",
        "form",
        "prefixes_short",
    )
    print_table(answer["pools"], *pool, title="Virtual next hops")


def rpki(answer: Answer) -> None:
    if answer["source"] is None:
        return print("The config has no [rpki] section, so no route is validated.")
    print_facts(answer)


def reroutes(answer: Answer) -> None:
    rows = [row | {"link": "{}-{}".format(*row["link"])} for row in answer["reroutes"]]
    if rows:
        evidence = "withdrawals", "score", "burst_share", "withdrawn_share"
        moved = "next_hops", "rules", "prefixes", "packets"
        print_table(rows, "peer", "link", *evidence, *moved, "installed_after_ms", "age_s")
    print(f"Reroutes: {len(rows) or 'none'}. {len(answer['coded_links'])} AS links have a code.")


def acl(answer: Answer) -> None:
    if answer["rules"]:
        print_table(answer["rules"], *RULE_KEYS)
    print(f"{len(answer['rules']) or 'No'} rules. The configured list: {answer['state']}.")


def cache(answer: Answer) -> None:
    if not answer["caches"]:
        return say("No router has a cache. fib_size in its [[router]] section turns one on.")
    for row in answer["caches"]:
        print_facts(row | {"miss_share": miss_share(row)})
        print()
    print_facts({"collector": answer["collector"] or "nothing received"})
    if rows := answer.get("entries"):
        print_table(rows, "router", "prefix", "kind", "next_hop", title="Entries")


def policies(answer: Answer) -> None:
    print_table(answer["policies"], *POLICY_KEYS)


def routes(answer: Answer) -> None:
    rows = []
    for row in answer["routes"]:
        told = {"prefix": row["prefix"], "sent_via": row["next_hop"], "backups": row["backups"]}
        if why := row.get("unprotected"):
            told |= {"sent_via": None, "no_copy": why}
        refused = [each | {"prefix": None, "local_pref": None} for each in row.get("rejected", [])]
        for index, route in enumerate(row["routes"] + refused):
            carried = route["communities"] + route.get("large_communities", [])
            rows.append(route | {"communities": carried} | ({} if index else told))
    if not rows:
        return print("No route matches.")
    route_keys = "peer", "local_pref", "as_path", "lost"
    print_table(rows, "prefix", *route_keys, "sent_via", "backups", "no_copy", "communities")
    if answer["more"]:
        say(f"There are more. The table has {answer['total']} prefixes; --limit 0 shows all.")


def switch(answer: Answer) -> None:
    for index, row in enumerate(answer["switches"]):
        tables, drops, at = row.pop("tables"), row.pop("drops"), row.pop("last_failover_at", None)
        if last := row["last_failover"]:
            row["last_failover"] = f"{last['writes']} writes in {last['ms']} ms  {date(at)}"
        print(end="\n" * bool(index))
        print_facts(row)
        rows = [{"table": name, **use} for name, use in tables.items()]
        held = ["entries"] * row["connected"]
        print_table(rows, "table", *held, "wanted", "refused", "size", title="Tables")
        rows = [{"reason": reason, "packets": packets} for reason, packets in drops.items()]
        print_table(rows, "reason", "packets", title="Drops")


_PLAIN = peers, links, groups, tags, rpki, reroutes, switch, acl, cache, policies
WITHOUT_ARGUMENTS = {each.__name__ for each in _PLAIN}
_PRINTERS: dict[str, Callable[[Answer], None]] = {f.__name__: f for f in (*_PLAIN, peer)}


def show(what: str, socket: Path, as_json: bool, **arguments: object) -> None:
    (print_json if as_json else _PRINTERS[what])(question(socket, what, **arguments))
