"""`supercharger replay`."""

import enum
import gc
import re
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from supercharger.cli.answers import miss_share
from supercharger.cli.options import AsJson
from supercharger.cli.output import print_facts, print_json, print_table, warn
from supercharger.cli.plan import check_plot
from supercharger.core.routing.as_links import format_link
from supercharger.errors import InputError
from supercharger.model.addresses import Family, parse_address
from supercharger.textfile import STANDARD_INPUT

if TYPE_CHECKING:
    from supercharger.config import Config
    from supercharger.replay import Replay

_FILES = typer.Argument(
    metavar="FILE...",
    help="Tables and updates, in order: MRT, a router's `show` output, a folder, or - for a pipe.",
)
Recordings = Annotated[list[Path], _FILES]
GroupSize = Annotated[int, typer.Option(min=1, help="Next hops in a backup group.")]
AsRecorded = Annotated[
    bool, typer.Option("--as-recorded", help="Use the recorded local preferences and next hops.")
]
ConfigFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Use this config's pool, limits and policy.")
]
RouterName = Annotated[
    str | None, typer.Option(metavar="NAME", help="Which of the config's routers (the first).")
]

UNROUTED = "none of its destinations has a route"

T = TypeVar("T")

_BAR = 20
_MOST_ROWS = 20


class Chooser(enum.Enum):
    OPTIMAL = "optimal"
    GREEDY = "greedy"


class Families(enum.Enum):
    IPV4 = "ipv4"
    IPV6 = "ipv6"
    BOTH = "both"

    @property
    def chosen(self) -> tuple[Family, ...]:
        return tuple(Family) if self is Families.BOTH else (Family(self.value),)


WhichFamily = Annotated[Families, typer.Option("--family", help="Whose routes count.")]


def cache_keys(families: Sequence[Family]) -> dict[str, Family]:
    """Where an answer has each family's cache. As in the config, a 6 marks the second."""
    return dict(zip(("cache", "cache6"), families, strict=False))


def _link(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(?:AS)?(\d{1,10})\s*[-\u2013]\s*(?:AS)?(\d{1,10})\s*", text, re.I)
    if not match or int(match[1]) == int(match[2]):
        raise InputError(f"--fail-link: {text!r} is not a link between two ASes, such as 701-15169")
    return int(match[1]), int(match[2])


def real_config(config: Path | None, router: str | None, *inputs: Path | None) -> "Config | None":
    from supercharger.replay.settings import load_config

    if [config, *inputs].count(STANDARD_INPUT) > 1:
        raise InputError("-: standard input can stand for only one file")
    if router is not None and not config:
        raise InputError("--router: it names one of a config's, so give --config too")
    return load_config(config, router) if config else None


def typed(context: typer.Context, name: str, value: T) -> T | None:
    """None for a flag that was left out, whose default gives way to what --config says."""
    source = context.get_parameter_source(name)
    return None if source is None or source.name == "DEFAULT" else value


def replay(
    context: typer.Context,
    files: Annotated[list[Path] | None, _FILES] = None,
    demo: Annotated[bool, typer.Option("--demo", help="Use a generated table.")] = False,
    as_recorded: AsRecorded = False,
    family: WhichFamily = Families.IPV4,
    config: ConfigFile = None,
    router: RouterName = None,
    rpki: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Drop invalid routes, by a validator's CSV or JSON."),
    ] = None,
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
    fib_size6: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="The same for IPv6, if it differs.")
    ] = None,
    traffic: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Bytes by destination, for a cache.")
    ] = None,
    chooser: Annotated[Chooser, typer.Option(help="What picks its entries.")] = Chooser.OPTIMAL,
    routes_out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the router's FIB as CSV, to - for a pipe."),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the result, as .png, .svg or .pdf.")
    ] = None,
    virtual_next_hops: Annotated[
        int, typer.Option(min=0, max=65536, help="How many the router can take.")
    ] = 512,
    backup_group_size: GroupSize = 2,
    as_json: AsJson = False,
) -> None:
    """Run the engine on recorded BGP, with no root and no network."""
    from supercharger.flows.files import read_totals
    from supercharger.replay import Options, Replay
    from supercharger.replay import demo as generated
    from supercharger.replay.report import Report
    from supercharger.rpki import files as vrp_files

    files = files or []
    if bool(files) == demo:
        raise InputError("Give a table's FILE, or else --demo for a generated one.")
    if demo and fail_peer is None and fail_link is None:
        fail_peer = generated.FAILED_PEER
    if demo and family is Families.IPV6:
        raise InputError("--demo: the generated table has IPv4 routes only")
    check_plot(plot)
    real = real_config(config, router, traffic, rpki, *files)
    options = Options(fib_size=fib_size, fib_size6=fib_size6, config=real, families=family.chosen)
    cached = list(options.fib_sizes)
    if fib_size6 and family is Families.IPV4:
        raise InputError("--fib-size6: give --family ipv6 or --family both too")
    if fail_peer is not None and fail_link is not None:
        raise InputError("--fail-peer and --fail-link: give one of them, not both")
    if traffic and not cached:
        raise InputError("--traffic: it is for the cache, so give --fib-size too")
    if cached and virtual_next_hops == 0:
        raise InputError("--virtual-next-hops: the cache needs one for its default route")
    link = None if fail_link is None else _link(fail_link)
    try:
        peer = None if fail_peer is None else parse_address(fail_peer.strip())
    except ValueError as error:
        raise InputError(f"--fail-peer: {error}") from None
    if routes_out == STANDARD_INPUT and as_json:
        raise InputError("--routes-out - and --json: both want standard output")
    for flag, output in ("--routes-out", routes_out), ("--plot", plot):
        _check_output(flag, output, [*files, traffic, config, rpki])

    vrp_file = rpki or (real.rpki.file if real and real.rpki else None)
    if real and real.rpki and not vrp_file:
        warn(f"{config}: a replay asks no validator, so no route is invalid. Give --rpki FILE.")
    totals = read_totals(traffic, warn, cached) if traffic else None
    options = replace(
        options,
        virtual_next_hops=typed(context, "virtual_next_hops", virtual_next_hops),
        backup_group_size=typed(context, "backup_group_size", backup_group_size),
        swift=not no_swift,
        chooser=typed(context, "chooser", chooser.value),
        as_recorded=as_recorded,
        vrps=vrp_files.load(vrp_file) if vrp_file else None,
        drop_invalid=rpki is not None,
    )
    # The table lives until we exit, so no collection need ever walk it.
    gc.disable()
    run = Replay(options, warn)
    if demo:
        run.play_records([generated.table()])
    else:
        run.play(files)
    gc.freeze()
    answer: dict[str, Any] = dict(run.summary())
    octets = totals.placed(run.engine.rib.table) if totals else {}
    caches = {key: run.fill_cache(octets, each) for key, each in cache_keys(cached).items()}
    answer |= caches
    unrouted = traffic and all(cache["miss_share"] is None for cache in caches.values())
    if unrouted:
        warn(f"{traffic}: {UNROUTED}")
    if link:
        run.end_bursts()
    report = Report(run)
    answer["failover_writes"] = 0 if peer is None else run.fail_peer(peer)
    if link:
        answer["failover_writes"] = run.fail_link(*link)
    details: dict[str, Any] = {"reroutes": run.reroutes, "by_peer": report.peers}
    if link or peer is not None:
        failed = f"the link {format_link(link)}" if link else (fail_peer or "").strip()
        details |= {"failed": failed} | report.outcome()
    if plot:
        from supercharger.planning.plots import draw_replay

        draw_replay(answer | details, plot)
    if routes_out:
        _write_routes(run, routes_out)
    if as_json:
        return print_json(answer | details)
    with redirect_stdout(sys.stderr if routes_out == STANDARD_INPUT else sys.stdout):
        for key in caches:
            cache, six = answer.pop(key), key.removeprefix("cache")
            share = UNROUTED if unrouted else miss_share(cache)
            answer |= {f"cache_entries{six}": cache["entries"], f"miss_share{six}": share}
        print_facts(answer)
        _print_details(details)


def _check_output(flag: str, output: Path | None, inputs: list[Path | None]) -> None:
    if not output or output == STANDARD_INPUT or not output.exists():
        return
    if any(f and f.exists() and output.samefile(f) for f in inputs):
        raise InputError(f"{flag}: {output} is one of the input files")
    if any(f and f.is_dir() and output.resolve().is_relative_to(f.resolve()) for f in inputs):
        raise InputError(f"{flag}: {output} is in a folder of input files")


def _write_routes(run: "Replay", path: Path) -> None:
    if path == STANDARD_INPUT:
        return run.write_routes(sys.stdout)
    try:
        with path.open("w", newline="") as file:
            run.write_routes(file)
    except OSError as error:
        raise InputError(f"--routes-out: {path}: {error.strerror}") from None


def _print_chart(title: str, rows: list[dict[str, Any]], size: str, *keys: str) -> None:
    largest = max((row[size] for row in rows), default=0) or 1
    bars = [row | {"": "#" * -(-_BAR * row[size] // largest)} for row in rows[:_MOST_ROWS]]
    print_table(bars, *keys, "", title=title)
    if more := len(rows[_MOST_ROWS:]):
        print(f"and {more} more, which --json lists")


def _print_details(details: dict[str, Any]) -> None:
    peers = [
        row | {"peer": row["name"], "AS": row["asn"], "rejected": row["rejected"] or None}
        for row in details["by_peer"]
    ]
    if peers:
        _print_chart(
            "Peers", peers, "best", "peer", "AS", "routes", "rejected", "protected", "best"
        )
    rows = [row | {"links": list(map(format_link, row["links"]))} for row in details["reroutes"]]
    if rows:
        print_table(rows, "peer", "withdrawals", "links", title="Inferences")
    if "failed" not in details:
        return
    lost, title = details["lost"], f"When {details['failed']} fails"
    rows = details["moved"] + [{"to": "lost", "prefixes": lost["prefixes"]}]
    _print_chart(title, rows, "prefixes", "from", "to", "prefixes")
    if lost["prefixes"]:
        print(f"\nLost: {', '.join(lost['examples'][:3])}{' and more' * (lost['prefixes'] > 3)}.")
        waiting = lost["with_another_route"]
        if waiting:
            print(f"{waiting} of them have another route, and return when the router converges.")
        else:
            print("None of them has another route, so the router alone loses them too.")
