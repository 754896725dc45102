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
    leaving = peer is None and not undo
    state = ask(socket, "peers")
    # A standby reads no counters.
    for_tags = leaving and state["role"] == "primary"
    _wait(socket, time.monotonic() + timeout, for_tags)
    for router in state["routers"] if leaving else ():
        if not router["up"]:
            warn(f"{router['name']} has no session, so it may still hold virtual next hops")
    if as_json:
        return print_json({"drained": answer["drained"], "peer": peer})
    if undo:
        print("Back to normal.")
    elif for_tags:
        print("The router has real next hops, and the switch sees no more tagged packets.")
    elif leaving:
        print("This standby has sent real next hops. The primary's `drain` watches the switch.")
    elif answer.get("copies_only"):
        print(f"Protected prefixes have left {peer}. The router still sends the others there.")
    else:
        told = ", and has been asked to do the same" if answer.get("peer_is_told", True) else ""
        print(f"{peer} carries only what has no other route{told}.")


def _wait(socket: Path, deadline: float, for_tags: bool) -> None:
    packets, quiet_since = None, time.monotonic()
    while True:
        pending = sum(router["pending"] for router in ask(socket, "peers")["routers"])
        unseen: list[str] = []
        if for_tags:
            before, packets = packets, sum(tag["packets"] for tag in ask(socket, "tags")["tags"])
            # A switch that is out of reach counts nothing, which must not pass for quiet.
            switches = ask(socket, "switch").get("switches", ())
            unseen = [switch["grpc"] for switch in switches if not switch["connected"]]
            if pending or unseen or packets != before:
                quiet_since = time.monotonic()
            elif time.monotonic() - quiet_since >= QUIET_S:
                return
        elif not pending:
            return
        if time.monotonic() >= deadline:
            why = "the router has not followed yet"
            if unseen:
                why = f"switch {', '.join(unseen)} is out of reach, and may still see tags"
            raise RunError(f"{why}. The change stands: run this again to wait on.")
        time.sleep(0.2)
