"""`supercharger clear`."""

import re
from typing import Annotated

import typer

from supercharger.cli.operate import warn_of_partner
from supercharger.cli.options import SOCKET, AsJson, NeighbourName, Socket
from supercharger.cli.output import print_json, say, warn
from supercharger.control import ask
from supercharger.errors import InputError

app = typer.Typer(help="Reset, refresh or shut a session, or end a reroute.", no_args_is_help=True)

_DONE = {
    "reset": "{}: reset. The session comes up again by itself.",
    "refresh": "{}: our routes are being sent again{}.",
    "shut": "{}: shut until --open, or until the controller restarts.",
    "open": "{}: the session may come up.",
}


@app.command()
def peer(
    name: NeighbourName,
    refresh: Annotated[
        bool, typer.Option("--refresh", help="Keep the session, and exchange all routes again.")
    ] = False,
    shut: Annotated[bool, typer.Option("--shut", help="End it, and keep it down.")] = False,
    reopen: Annotated[
        bool, typer.Option("--open", help="Undo --shut, or end the wait after max_prefixes.")
    ] = False,
    force: Annotated[bool, typer.Option("--force", help="End even a router's session.")] = False,
    socket: Socket = SOCKET,
    as_json: AsJson = False,
) -> None:
    """Reset a BGP session, or refresh, shut or open it."""
    ways = [way for way, given in (("refresh", refresh), ("shut", shut), ("open", reopen)) if given]
    if len(ways) > 1:
        raise InputError("give only one of --refresh, --shut and --open")
    how = ways[0] if ways else "reset"
    answer = ask(socket, "clear_peer", name=name, how=how, force=force)
    if shut or reopen:
        warn_of_partner(answer)
    for label in answer["cannot_refresh"]:
        warn(f"{label} does not offer route refresh, so only a reset brings its routes again")
    if as_json:
        return print_json(answer)
    for label in answer["sessions"]:
        asked = label not in answer["cannot_refresh"]
        say(_DONE[how].format(label, ", and it has been asked for its own" * asked))


@app.command()
def reroute(
    link: Annotated[str, typer.Argument(metavar="AS-AS", help="As `show reroutes` names it.")],
    socket: Socket = SOCKET,
    as_json: AsJson = False,
) -> None:
    """End a reroute, so that its traffic follows the router's routes again."""
    if not (ends := re.fullmatch(r"(?:AS)?(\d{1,10})-(?:AS)?(\d{1,10})", link, re.I | re.A)):
        raise InputError(f"{link!r} is not an AS link: write two numbers, such as 64500-64510")
    answer = ask(socket, "clear_reroute", link=[int(end) for end in ends.groups()])
    if answer["burst_open"]:
        warn("the burst of withdrawals is not over, so the reroute may come back")
    if as_json:
        return print_json(answer)
    say(f"The reroute around {link} has ended.")
