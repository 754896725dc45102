"""`supercharger replay`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from supercharger.cli.output import AsJson, print_facts, print_json, warn
from supercharger.errors import InputError
from supercharger.model import parse_address

Recordings = Annotated[
    list[Path], typer.Argument(metavar="FILE...", help="MRT or `bgpdump -m` text, in order.")
]


def replay(
    files: Recordings,
    fail_peer: Annotated[
        str | None, typer.Option(metavar="IP", help="Take this peer down at the end.")
    ] = None,
    routes_out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the router's FIB as CSV.")
    ] = None,
    virtual_next_hops: Annotated[
        int, typer.Option(min=0, max=65536, help="How many the router can take.")
    ] = 512,
    backup_group_size: Annotated[int, typer.Option(min=1, help="Next hops in a group.")] = 2,
    as_json: AsJson = False,
) -> None:
    """Run the engine on recorded BGP, with no root and no network."""
    from supercharger.replay import Options, Replay

    try:
        peer = None if fail_peer is None else parse_address(fail_peer.strip())
    except ValueError as error:
        raise InputError(f"--fail-peer: {error}") from None
    if (
        routes_out
        and routes_out.exists()
        and any(f.exists() and routes_out.samefile(f) for f in files)
    ):
        raise InputError(f"--routes-out: {routes_out} is one of the input files")

    run = Replay(Options(virtual_next_hops, backup_group_size), warn)
    run.play(files)
    answer: dict[str, Any] = dict(run.summary())
    answer["failover_writes"] = 0 if peer is None else run.fail_peer(peer)
    if routes_out:
        try:
            with routes_out.open("w", newline="") as file:
                run.write_routes(file)
        except OSError as error:
            raise InputError(f"--routes-out: {routes_out}: {error.strerror}") from None
    (print_json if as_json else print_facts)(answer)
