"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from supercharger import DEFAULT_CONTROL_SOCKET
from supercharger.cli.sockets import VARIABLE, default_socket
from supercharger.control import ask
from supercharger.errors import InputError, RunError

SOCKET = Path(DEFAULT_CONTROL_SOCKET)


def _names(context: typer.Context, incomplete: str, *kinds: str) -> list[str]:
    """For shell completion, which has nowhere to show an error."""
    try:
        answer = ask(Path(context.params.get("socket") or default_socket()), "peers")
    except (InputError, RunError):
        return []
    names = (row.get("participant", row["name"]) for kind in kinds for row in answer[kind])
    return [name for name in dict.fromkeys(names) if name.startswith(incomplete)]


def neighbour_names(context: typer.Context, incomplete: str) -> list[str]:
    return _names(context, incomplete, "peers", "routers")


def peer_names(context: typer.Context, incomplete: str) -> list[str]:
    return _names(context, incomplete, "peers")


def router_names(context: typer.Context, incomplete: str) -> list[str]:
    return _names(context, incomplete, "routers")


AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Socket = Annotated[Path, typer.Option("--socket", envvar=VARIABLE, help="The control socket.")]
_ROUTER = "--router", "--participant"
RouterName = Annotated[
    str | None, typer.Option(*_ROUTER, help="Default: the first.", autocompletion=router_names)
]
OnlyRouter = Annotated[
    str | None, typer.Option(*_ROUTER, help="Default: all.", autocompletion=router_names)
]
NeighbourName = Annotated[
    str,
    typer.Argument(
        metavar="NAME",
        help="A peer, router, participant or link, or the address of one session.",
        autocompletion=neighbour_names,
    ),
]
