"""`supercharger reload` and `supercharger drain`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from supercharger.cli.output import AsJson, print_json, warn
from supercharger.cli.show import SOCKET, Socket
from supercharger.control import ask
from supercharger.errors import RunError

QUIET_S = 2.0
"""The router has followed when the switch has seen no tagged packet for this long."""


def reload(socket: Socket = SOCKET, as_json: AsJson = False) -> None:
    """Make the controller read its config again. A bad config changes nothing."""
    answer = ask(socket, "reload")
    for warning in answer["warnings"]:
        warn(warning)
    if as_json:
        return print_json(answer)
    print("\n".join(answer["changes"]) or "Nothing has changed.")


def drain(
    peer: Annotated[
        str | None, typer.Option(metavar="NAME", help="Empty this peer, and not the switch.")
    ] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Go back to normal.")] = False,
    timeout: Annotated[float, typer.Option(min=0, help="Seconds to wait for the router.")] = 600,
    socket: Socket = SOCKET,
    as_json: AsJson = False,
) -> None:
    """Give the router real next hops again, or move traffic off one peer. No packet is lost."""
    answer = ask(socket, "drain", peer=peer, undo=undo)
    if answer["has_partner"]:
        warn("the other controller of the pair needs the same command")
    _wait(socket, time.monotonic() + timeout, for_tags=peer is None and not undo)
    if as_json:
        return print_json({"drained": answer["drained"], "peer": peer})
    if undo:
        print("Back to normal.")
    elif peer is None:
        print("The router has real next hops, and the switch sees no more tagged packets.")
    else:
        print(f"{peer} carries only what has no other route, and has been asked to do the same.")


def _wait(socket: Path, deadline: float, for_tags: bool) -> None:
    packets, quiet_since = None, time.monotonic()
    while time.monotonic() < deadline:
        pending = sum(router["pending"] for router in ask(socket, "peers")["routers"])
        if not (pending or for_tags):
            return
        before, packets = packets, sum(tag["packets"] for tag in ask(socket, "tags")["tags"])
        if pending or packets != before:
            quiet_since = time.monotonic()
        elif time.monotonic() - quiet_since >= QUIET_S:
            return
        time.sleep(0.2)
    raise RunError("the router has not followed yet. The change stands: run this again to wait on.")
