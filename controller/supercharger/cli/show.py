"""`supercharger show`."""

from typing import Annotated

import typer

from supercharger.cli import answers
from supercharger.cli.options import (
    SOCKET,
    AsJson,
    NeighbourName,
    OnlyRouter,
    RouterName,
    Socket,
    neighbour_names,
)
from supercharger.cli.output import print_json
from supercharger.cli.sockets import question
from supercharger.model.addresses import parse_prefix

app = typer.Typer(help="Look into a running controller.", no_args_is_help=True)


@app.command()
def peers(router: OnlyRouter = None, socket: Socket = SOCKET, as_json: AsJson = False) -> None:
    """Sessions with peers and routers."""
    answers.show("peers", socket, as_json, router=router)


@app.command()
def peer(name: NeighbourName, socket: Socket = SOCKET, as_json: AsJson = False) -> None:
    """One neighbour's timers, capabilities, counters and errors."""
    answers.show("peer", socket, as_json, name=name)


@app.command()
def links(socket: Socket = SOCKET, as_json: AsJson = False) -> None:
    """Beside the router: each link, what has been learned on it, and its packets."""
    answers.show("links", socket, as_json)


@app.command()
def groups(router: OnlyRouter = None, socket: Socket = SOCKET, as_json: AsJson = False) -> None:
    """Backup groups, and where each one sends its traffic now."""
    answers.show("groups", socket, as_json, router=router)


@app.command()
def tags(router: OnlyRouter = None, socket: Socket = SOCKET, as_json: AsJson = False) -> None:
    """Tags with their virtual next hops."""
    answers.show("tags", socket, as_json, router=router)


@app.command()
def routes(
    within: Annotated[
        str | None,
        typer.Argument(
            metavar="PREFIX|ADDRESS", help="All inside a prefix, or an address's longest match."
        ),
    ] = None,
    sender: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="NAME",
            help="Only routes from this neighbour.",
            autocompletion=neighbour_names,
        ),
    ] = None,
    receiver: Annotated[
        str | None,
        typer.Option(
            "--to",
            metavar="NAME",
            help="What this neighbour is sent.",
            autocompletion=neighbour_names,
        ),
    ] = None,
    path: Annotated[
        str | None, typer.Option(metavar="PATTERN", help="A whole AS path, such as '* 64510 *'.")
    ] = None,
    community: Annotated[
        str | None, typer.Option(help="Such as 64500:100, 64500:*, 64500:1:2 or no-export.")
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
    filters = {"sender": sender, "receiver": receiver, "as_path": path, "community": community}
    answer = question(
        socket, "routes", within=within, limit=limit, router=router, rejected=rejected, **filters
    )
    answer["routes"].sort(key=lambda row: parse_prefix(row["prefix"]))
    (print_json if as_json else answers.routes)(answer)


@app.command()
def rpki(socket: Socket = SOCKET, as_json: AsJson = False) -> None:
    """Where the RPKI's data come from, and how old they are."""
    answers.show("rpki", socket, as_json)


@app.command()
def reroutes(socket: Socket = SOCKET, as_json: AsJson = False) -> None:
    """AS links that are taken to have failed: the evidence, and what was moved."""
    answers.show("reroutes", socket, as_json)


@app.command()
def switch(socket: Socket = SOCKET, as_json: AsJson = False) -> None:
    """Each switch's connection, tables and drops."""
    answers.show("switch", socket, as_json)


@app.command()
def acl(socket: Socket = SOCKET, as_json: AsJson = False) -> None:
    """The ACL's rules, and how many packets each has matched."""
    answers.show("acl", socket, as_json)


@app.command()
def cache(
    entries: Annotated[bool, typer.Option("--entries", help="List the routers' entries.")] = False,
    socket: Socket = SOCKET,
    as_json: AsJson = False,
) -> None:
    """Each small FIB: how full it is, what it misses, and where its traffic figures come from."""
    answers.show("cache", socket, as_json, entries=entries)


@app.command()
def policies(
    participant: OnlyRouter = None, socket: Socket = SOCKET, as_json: AsJson = False
) -> None:
    """At an exchange: the participants' policies, and how many packets each has steered."""
    answers.show("policies", socket, as_json, router=participant)
