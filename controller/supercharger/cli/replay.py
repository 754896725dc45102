"""`supercharger replay`."""

import enum
import gc
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from supercharger.cli.output import AsJson, print_facts, print_json, print_table, warn
from supercharger.cli.show import miss_share
from supercharger.core.routing.as_links import format_link
from supercharger.errors import InputError
from supercharger.model.addresses import parse_address

Recordings = Annotated[
    list[Path],
    typer.Argument(metavar="FILE...", help="MRT, `bgpdump -m` text or ExaBGP's JSON, in order."),
]
GroupSize = Annotated[int, typer.Option(min=1, help="Next hops in a backup group.")]


class Chooser(enum.Enum):
    OPTIMAL = "optimal"
    GREEDY = "greedy"


def _link(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(?:AS)?(\d{1,10})\s*[-\u2013]\s*(?:AS)?(\d{1,10})\s*", text, re.I)
    if not match or int(match[1]) == int(match[2]):
        raise InputError(f"--fail-link: {text!r} is not a link between two ASes, such as 701-15169")
    return int(match[1]), int(match[2])


def replay(
    files: Recordings,
    fail_peer: Annotated[
        str | None, typer.Option(metavar="IP", help="Take this peer down at the end.")
    ] = None,
    fail_link: Annotated[
        str | None, typer.Option(metavar="AS-AS", help="Withdraw all that crosses this link.")
    ] = None,
    no_swift: Annotated[bool, typer.Option("--no-swift", help="Turn Swift off.")] = False,
    fib_size: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="The router holds only N entries.")
    ] = None,
    traffic: Annotated[
        Path | None, typer.Option(metavar="FILE", help="`ip,bytes` lines, for --fib-size.")
    ] = None,
    chooser: Annotated[Chooser, typer.Option(help="What picks those entries.")] = Chooser.OPTIMAL,
    routes_out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the router's FIB as CSV.")
    ] = None,
    virtual_next_hops: Annotated[
        int, typer.Option(min=0, max=65536, help="How many the router can take.")
    ] = 512,
    backup_group_size: GroupSize = 2,
    as_json: AsJson = False,
) -> None:
    """Run the engine on recorded BGP, with no root and no network."""
    from supercharger.flows.files import read_traffic
    from supercharger.replay import Options, Replay

    if fail_peer is not None and fail_link is not None:
        raise InputError("--fail-peer and --fail-link: give one of them, not both")
    if traffic and not fib_size:
        raise InputError("--traffic: it is for the cache, so give --fib-size too")
    if fib_size and not virtual_next_hops:
        raise InputError("--virtual-next-hops: the cache needs one for its default route")
    link = None if fail_link is None else _link(fail_link)
    try:
        peer = None if fail_peer is None else parse_address(fail_peer.strip())
    except ValueError as error:
        raise InputError(f"--fail-peer: {error}") from None
    if (
        routes_out
        and routes_out.exists()
        and any(f.exists() and routes_out.samefile(f) for f in [*files, traffic or files[0]])
    ):
        raise InputError(f"--routes-out: {routes_out} is one of the input files")

    octets = read_traffic(traffic, warn) if traffic else {}
    options = Options(virtual_next_hops, backup_group_size, not no_swift, fib_size, chooser.value)
    # The table lives until we exit, so no collection need ever walk it.
    gc.disable()
    run = Replay(options, warn)
    run.play(files)
    gc.freeze()
    answer: dict[str, Any] = dict(run.summary())
    if fib_size:
        answer["cache"] = run.fill_cache(octets)
    answer["failover_writes"] = 0 if peer is None else run.fail_peer(peer)
    if link:
        answer["failover_writes"] = run.fail_link(*link)
    if routes_out:
        try:
            with routes_out.open("w", newline="") as file:
                run.write_routes(file)
        except OSError as error:
            raise InputError(f"--routes-out: {routes_out}: {error.strerror}") from None
    if as_json:
        return print_json(answer | {"reroutes": run.reroutes})
    if cache := answer.pop("cache", None):
        answer |= {"cache_entries": cache["entries"], "miss_share": miss_share(cache)}
    print_facts(answer)
    rows = [row | {"links": [format_link(link) for link in row["links"]]} for row in run.reroutes]
    if rows:
        print_table(rows, "peer", "withdrawals", "links", title="Inferences")
