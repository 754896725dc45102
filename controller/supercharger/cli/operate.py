"""`supercharger reload` and `supercharger drain`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from supercharger.cli.options import SOCKET, AsJson, Socket, peer_names
from supercharger.cli.output import print_json, print_table, say, warn
from supercharger.control import Answer, ask
from supercharger.errors import RunError

QUIET_S = 2.0
"""The router has followed when the switch has seen no tagged packet for this long."""

_SHOWN = "drained", "drained_peers", "switch_drained", "warnings"


def reload(
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show the difference, and change nothing.")
    ] = False,
    socket: Socket = SOCKET,
    as_json: AsJson = False,
) -> None:
    """Make the controller read its config again. A bad config changes nothing."""
    answer = ask(socket, "difference" if dry_run else "reload")
    for warning in answer["warnings"]:
        warn(warning)
    if as_json:
        return print_json(answer)
    if not dry_run:
        return print("\n".join(answer["changes"]) or "Nothing has changed.")
    if answer["differences"]:
        print_table(answer["differences"], "key", "change", "old", "new")
    if ended := answer["sessions_ended"]:
        say(f"A reload would end the sessions of {', '.join(ended)}.")
    print(
        "Nothing has been applied." if answer["differences"] or ended else "Nothing would change."
    )


def warn_of_partner(answer: Answer) -> None:
    if answer["has_partner"]:
        warn("the other controller of the pair needs the same command")


def drain(
    peer: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Empty this peer, and not the switch.", autocompletion=peer_names
        ),
    ] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Go back to normal.")] = False,
    timeout: Annotated[float, typer.Option(min=0, help="Seconds to wait for the router.")] = 600,
    socket: Socket = SOCKET,
    as_json: AsJson = False,
) -> None:
    """Give the router real next hops again, or move traffic off one peer. No packet is lost."""
    answer = ask(socket, "drain", peer=peer, undo=undo)
    warn_of_partner(answer)
    for warning in answer.get("warnings", ()):
        warn(warning)
    leaving = peer is None and not undo
    state = ask(socket, "peers")
    # A standby reads no counters.
    for_tags = leaving and state["role"] == "primary"
    _wait(socket, time.monotonic() + timeout, for_tags)
    for router in state["routers"] if leaving else ():
        if not router["up"]:
            warn(f"{router['name']} has no session, so it may still hold virtual next hops")
    if as_json:
        return print_json({"peer": peer} | {key: answer[key] for key in _SHOWN if key in answer})
    if undo:
        say(_undone(answer, peer))
    elif for_tags:
        print("The router has real next hops, and the switch sees no more tagged packets.")
    elif leaving:
        say("This standby has sent real next hops. The primary's `drain` watches the switch.")
    elif answer.get("warnings"):
        say(f"{peer} is drained, but its traffic has nowhere else to go.")
    elif answer.get("copies_only"):
        say(f"Protected prefixes have left {peer}. The router still sends the others there.")
    else:
        told = ", and has been asked to do the same" if answer.get("peer_is_told", True) else ""
        say(f"{peer} carries only what has no other route{told}.")


def _undone(answer: Answer, peer: str | None) -> str:
    left = []
    if peers := answer.get("drained_peers"):
        left.append(f"Still drained: {', '.join(peers)}. `drain --peer NAME --undo` ends that.")
    if answer.get("switch_drained"):
        left.append("The switch is still drained, so nothing is protected until `drain --undo`.")
    done = f"{peer} is no longer drained." if peer else "Tags are in use again."
    return " ".join([done, *left]) if left else "Back to normal."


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
