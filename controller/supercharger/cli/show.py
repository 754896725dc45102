"""`supercharger show`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from supercharger import DEFAULT_CONTROL_SOCKET
from supercharger.cli.output import AsJson, print_facts, print_json, print_table
from supercharger.control import Answer, ask
from supercharger.model.addresses import Family, parse_prefix

app = typer.Typer(help="Look into a running controller.", no_args_is_help=True)

Socket = Annotated[
    Path, typer.Option("--socket", envvar="SUPERCHARGER_SOCKET", help="The control socket.")
]
RouterName = Annotated[
    str | None, typer.Option("--router", "--participant", help="Default: the first.")
]
OnlyRouter = Annotated[str | None, typer.Option("--router", "--participant", help="Default: all.")]
SOCKET = Path(DEFAULT_CONTROL_SOCKET)
RULE_KEYS = "rule", "match", "action", "peer", "peer_in_use", "bits_a_second", "entries", "packets"
_MATCH_KEYS = "participant", "direction", "cookie", "match", "to"
POLICY_KEYS = *_MATCH_KEYS, "yield_to_reroutes", "in_force", "entries", "packets"


def answer_to_print(socket: Path, as_json: bool, command: str, **arguments: object) -> Answer:
    """With `--json` this prints the answer itself, and ends the command."""
    answer = ask(socket, command, **arguments)
    if as_json:
        print_json(answer)
        raise typer.Exit
    return answer


def _family_column(rows: list[Answer]) -> list[str]:
    return ["family"] * any(row.get("family") == Family.IPV6 for row in rows)


@app.command()
def peers(router: OnlyRouter = None, socket: Socket = SOCKET, as_json: AsJson = False) -> None:
    """Sessions with peers and routers."""
    answer = answer_to_print(socket, as_json, "peers", router=router)
    if answer["own_link_lost"]:
        print("The controller's own link is down. Everything stays as it was.")
    print(f"This controller is the {answer['role']}.")
    family = _family_column(answer["peers"] + answer["routers"])
    common = "name", *family, "address", "port", "state", "bfd", "routes"
    faults = "drained", "ignored", "last_error"
    echoed = [row for row in answer["peers"] if row.get("echo", "off") != "off"]
    echo = ("echo", "first_seen_by") if echoed else ()
    print_table(answer["peers"], *common, "link", "exported", *echo, *faults, title="Peers")
    if unarmed := [row for row in echoed if row["echo_reason"]]:
        print_table(unarmed, "name", *family, "echo_reason", title="Echoes that are not armed")
    print_table(
        answer["routers"], *common, "prefixes", "protected", "pending", *faults, title="Routers"
    )
    for row in answer["routers"]:
        if row.get("doubt"):
            print(f"{row['name']} gets no copies: {row['doubt']}.")


@app.command()
def links(socket: Socket = SOCKET, as_json: AsJson = False) -> None:
    """Beside the router: each link, what has been learned on it, and its packets."""
    answer = answer_to_print(socket, as_json, "links")
    wiring = "name", "router_port", "peer_port", "vlan", "router_mac", "router_addresses"
    routes = "next_hops", "routes", "protected", "drained"
    print_table(answer["links"], *wiring, *routes, "from_router", "from_peers", "tagged")


@app.command()
def groups(router: OnlyRouter = None, socket: Socket = SOCKET, as_json: AsJson = False) -> None:
    """Backup groups, and where each one sends its traffic now."""
    answer = answer_to_print(socket, as_json, "groups", router=router)
    print_table(answer["groups"], "id", "next_hops", "active", "tags", "prefixes", "packets")


@app.command()
def tags(router: OnlyRouter = None, socket: Socket = SOCKET, as_json: AsJson = False) -> None:
    """Tags with their virtual next hops."""
    answer = answer_to_print(socket, as_json, "tags", router=router)
    tag = "router", "virtual_next_hop", "tag", "group", "next_hops", "detours", "announcers"
    print_table(answer["tags"], *tag, "prefixes", "packets", "in_switch")
    pool = (
        "router",
        "link",
        *_family_column(answer["pools"]),
        "in_use",
        "resting",
        "limit",
        "form",
        "prefixes_short",
    )
    print_table(answer["pools"], *pool, title="Virtual next hops")


@app.command()
def routes(
    within: Annotated[
        str | None, typer.Argument(metavar="[PREFIX]", help="Only inside this.")
    ] = None,
    limit: Annotated[int, typer.Option(min=0, help="At most this many prefixes; 0 for all.")] = 100,
    rejected: Annotated[
        bool, typer.Option("--rejected", help="Only prefixes that have a rejected route.")
    ] = False,
    router: RouterName = None,
    socket: Socket = SOCKET,
    as_json: AsJson = False,
) -> None:
    """Routes, why each lost or was rejected, and the next hop that the router was given."""
    answer = ask(socket, "routes", within=within, limit=limit, router=router, rejected=rejected)
    answer["routes"].sort(key=lambda row: parse_prefix(row["prefix"]))
    if as_json:
        return print_json(answer)
    rows = []
    for row in answer["routes"]:
        told = {"prefix": row["prefix"], "sent_via": row["next_hop"], "backups": row["backups"]}
        refused = [
            route | {"prefix": None, "local_pref": None} for route in row.get("rejected", [])
        ]
        every = enumerate(row["routes"] + refused)
        rows += [route if index else route | told for index, route in every]
    print_table(rows, "prefix", "sent_via", "backups", "peer", "local_pref", "as_path", "lost")
    if answer["more"]:
        print(f"There are more. The table has {answer['total']} prefixes; --limit 0 shows all.")


@app.command()
def rpki(socket: Socket = SOCKET, as_json: AsJson = False) -> None:
    """Where the RPKI's data come from, and how old they are."""
    answer = answer_to_print(socket, as_json, "rpki")
    if answer["source"] is None:
        return print("The config has no [rpki] section, so no route is validated.")
    print_facts(answer)


@app.command()
def reroutes(socket: Socket = SOCKET, as_json: AsJson = False) -> None:
    """AS links that are taken to have failed: the evidence, and what was moved."""
    answer = answer_to_print(socket, as_json, "reroutes")
    rows = [row | {"link": "{}-{}".format(*row["link"])} for row in answer["reroutes"]]
    if rows:
        evidence = "withdrawals", "score", "burst_share", "withdrawn_share"
        moved = "next_hops", "rules", "prefixes", "packets"
        print_table(rows, "peer", "link", *evidence, *moved, "installed_after_ms", "age_s")
    print(f"{len(rows) or 'No'} reroutes. {len(answer['coded_links'])} AS links have a code.")


@app.command()
def switch(socket: Socket = SOCKET, as_json: AsJson = False) -> None:
    """Each switch's connection, tables and drops."""
    answer = answer_to_print(socket, as_json, "switch")
    for row in answer["switches"]:
        tables, drops = row.pop("tables"), row.pop("drops")
        print_facts(row)
        rows = [{"table": name, **use} for name, use in tables.items()]
        print_table(rows, "table", "entries", "size", title="Tables")
        rows = [{"reason": reason, "packets": packets} for reason, packets in drops.items()]
        print_table(rows, "reason", "packets", title="Drops")


@app.command()
def acl(socket: Socket = SOCKET, as_json: AsJson = False) -> None:
    """The ACL's rules, and how many packets each has matched."""
    answer = answer_to_print(socket, as_json, "acl")
    if answer["rules"]:
        print_table(answer["rules"], *RULE_KEYS)
    print(f"{len(answer['rules']) or 'No'} rules. The configured list: {answer['state']}.")


def miss_share(cache: Mapping[str, Any]) -> str:
    return "no traffic seen" if cache["miss_share"] is None else f"{cache['miss_share']:.1%}"


@app.command()
def cache(
    entries: Annotated[bool, typer.Option("--entries", help="List the routers' entries.")] = False,
    socket: Socket = SOCKET,
    as_json: AsJson = False,
) -> None:
    """Each small FIB: how full it is, what it misses, and where its traffic figures come from."""
    answer = answer_to_print(socket, as_json, "cache", entries=entries)
    if not answer["caches"]:
        return print("No router has a cache. fib_size in its [[router]] section turns one on.")
    for row in answer["caches"]:
        print_facts(row | {"miss_share": miss_share(row)})
        print()
    print_facts({"collector": answer["collector"] or "nothing received"})
    if entries:
        rows = answer.get("entries", [])
        print_table(rows, "router", "prefix", "kind", "next_hop", title="Entries")


@app.command()
def policies(
    participant: OnlyRouter = None, socket: Socket = SOCKET, as_json: AsJson = False
) -> None:
    """At an exchange: the participants' policies, and how many packets each has steered."""
    answer = answer_to_print(socket, as_json, "policies", router=participant)
    print_table(answer["policies"], *POLICY_KEYS)
