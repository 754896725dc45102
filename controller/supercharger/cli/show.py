"""`supercharger show`."""

from pathlib import Path
from typing import Annotated

import typer

from supercharger.cli.output import AsJson, print_facts, print_json, print_table
from supercharger.config.schema import DEFAULT_CONTROL_SOCKET
from supercharger.control import ask
from supercharger.model.addresses import parse_prefix

app = typer.Typer(help="Look into a running controller.", no_args_is_help=True)

Socket = Annotated[
    Path, typer.Option("--socket", envvar="SUPERCHARGER_SOCKET", help="The control socket.")
]
RouterName = Annotated[
    str | None, typer.Option("--router", "--participant", help="Default: the first.")
]
OnlyRouter = Annotated[str | None, typer.Option("--router", "--participant", help="Default: all.")]
SOCKET = Path(DEFAULT_CONTROL_SOCKET)


@app.command()
def peers(router: OnlyRouter = None, socket: Socket = SOCKET, as_json: AsJson = False) -> None:
    """Sessions with peers and routers."""
    answer = ask(socket, "peers", router=router)
    if as_json:
        return print_json(answer)
    if answer["own_link_lost"]:
        print("The controller's own link is down. Everything stays as it was.")
    print(f"This controller is the {answer['role']}.")
    common = "name", "address", "port", "state", "bfd", "routes"
    faults = "drained", "ignored", "last_error"
    print_table(answer["peers"], *common, "exported", *faults, title="Peers")
    print_table(
        answer["routers"], *common, "prefixes", "protected", "pending", *faults, title="Routers"
    )


@app.command()
def groups(router: OnlyRouter = None, socket: Socket = SOCKET, as_json: AsJson = False) -> None:
    """Backup groups, and where each one sends its traffic now."""
    answer = ask(socket, "groups", router=router)
    if as_json:
        return print_json(answer)
    print_table(answer["groups"], "id", "next_hops", "active", "tags", "prefixes", "packets")


@app.command()
def tags(router: OnlyRouter = None, socket: Socket = SOCKET, as_json: AsJson = False) -> None:
    """Tags with their virtual next hops."""
    answer = ask(socket, "tags", router=router)
    if as_json:
        return print_json(answer)
    keys = (
        "router",
        "virtual_next_hop",
        "tag",
        "group",
        "next_hops",
        "detours",
        "announcers",
        "prefixes",
        "packets",
    )
    print_table(answer["tags"], *keys, "in_switch")
    print_table(
        answer["pools"],
        "router",
        "in_use",
        "resting",
        "limit",
        "form",
        "prefixes_short",
        title="Virtual next hops",
    )


@app.command()
def routes(
    within: Annotated[
        str | None, typer.Argument(metavar="[PREFIX]", help="Only inside this.")
    ] = None,
    limit: Annotated[int, typer.Option(min=0, help="At most this many prefixes; 0 for all.")] = 100,
    router: RouterName = None,
    socket: Socket = SOCKET,
    as_json: AsJson = False,
) -> None:
    """Routes, why each loser lost, and the next hop that the router was given."""
    answer = ask(socket, "routes", within=within, limit=limit, router=router)
    answer["routes"].sort(key=lambda row: parse_prefix(row["prefix"]))
    if as_json:
        return print_json(answer)
    rows = [
        route
        | (
            {}
            if index
            else {"prefix": row["prefix"], "sent_via": row["next_hop"], "backups": row["backups"]}
        )
        for row in answer["routes"]
        for index, route in enumerate(row["routes"])
    ]
    print_table(rows, "prefix", "sent_via", "backups", "peer", "local_pref", "as_path", "lost")
    if answer["more"]:
        print(f"There are more. The table has {answer['total']} prefixes; --limit 0 shows all.")


@app.command()
def reroutes(socket: Socket = SOCKET, as_json: AsJson = False) -> None:
    """AS links that are taken to have failed: the evidence, and what was moved."""
    answer = ask(socket, "reroutes")
    if as_json:
        return print_json(answer)
    rows = [row | {"link": "{}-{}".format(*row["link"])} for row in answer["reroutes"]]
    if rows:
        evidence = "withdrawals", "score", "burst_share", "withdrawn_share"
        moved = "next_hops", "rules", "prefixes", "packets"
        print_table(rows, "peer", "link", *evidence, *moved, "installed_after_ms", "age_s")
    print(f"{len(rows) or 'No'} reroutes. {len(answer['coded_links'])} AS links have a code.")


@app.command()
def switch(socket: Socket = SOCKET, as_json: AsJson = False) -> None:
    """Each switch's connection, tables and drops."""
    answer = ask(socket, "switch")
    if as_json:
        return print_json(answer)
    for row in answer["switches"]:
        tables, drops = row.pop("tables"), row.pop("drops")
        print_facts(row)
        rows = [{"table": name, **use} for name, use in tables.items()]
        print_table(rows, "table", "entries", "size", title="Tables")
        rows = [{"reason": reason, "packets": packets} for reason, packets in drops.items()]
        print_table(rows, "reason", "packets", title="Drops")
