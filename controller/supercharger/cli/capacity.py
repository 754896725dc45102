"""`supercharger plan capacity`."""

import gc
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from supercharger.cli.options import AsJson
from supercharger.cli.output import print_facts, print_json, print_table, warn
from supercharger.cli.plan import Plot, check_plot
from supercharger.cli.replay import (
    UNROUTED,
    AsRecorded,
    ConfigFile,
    Families,
    GroupSize,
    Recordings,
    RouterName,
    WhichFamily,
    cache_keys,
    real_config,
    typed,
)
from supercharger.model.addresses import Family
from supercharger.textfile import STANDARD_INPUT


def capacity(
    context: typer.Context,
    files: Recordings,
    as_recorded: AsRecorded = False,
    family: WhichFamily = Families.IPV4,
    config: ConfigFile = None,
    router: RouterName = None,
    traffic: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Bytes by destination, for a cache.")
    ] = None,
    plot: Plot = None,
    backup_group_size: GroupSize = 2,
    as_json: AsJson = False,
) -> None:
    """How many virtual next hops, tag bits and switch entries buy how much protection.

    With --traffic or --plot, also the cache's misses against the size of the FIB.
    """
    from supercharger.bgp.recordings import files_in
    from supercharger.flows.files import read_totals
    from supercharger.planning import misses
    from supercharger.planning.capacity import protection
    from supercharger.replay import Options, Replay

    check_plot(plot)
    real = real_config(config, router, traffic, *files)
    if real:
        # Every size of the FIB is tried, on the full table.
        whole = real.routers[0].model_copy(update={"fib_size": None, "fib_size6": None})
        real = real.model_copy(update={"routers": [whole]})
    totals = read_totals(traffic, warn, family.chosen) if traffic else None
    options = Options(
        backup_group_size=typed(context, "backup_group_size", backup_group_size),
        as_recorded=as_recorded,
        config=real,
        families=family.chosen,
    )
    gc.disable()
    run, files = Replay(options, warn), files_in(files, warn)
    # A cache is sized without Swift too, which takes a second pass, and a pipe reads only once.
    pipes = [f for f in files if (traffic or plot) and (f.is_fifo() or f == STANDARD_INPUT)]
    piped = {pipe: list(run.read(pipe, warn)) for pipe in pipes}
    run.play_records(piped.get(f) or run.read(f, warn) for f in files)
    run.check_input(files)
    answer = protection(run.engine)
    if traffic or plot:
        placed = totals.placed(run.engine.rib.table) if totals else None
        plain = Replay(replace(options, swift=False), lambda _: None)
        plain.play_records(piped.get(f) or plain.read(f, lambda _: None) for f in files)
        keys = cache_keys(family.chosen)
        for key, each in keys.items():
            octets = placed or misses.zipf_traffic(run.engine, each)
            answer[key] = {
                "family": each.value,
                "traffic": str(traffic) if traffic else "synthetic (Zipf)",
                "with_swift": misses.curve(run.engine, octets, family=each),
                "without_swift": misses.curve(plain.engine, octets, family=each),
            }
        if traffic and all(answer[key]["with_swift"][0]["optimal"] is None for key in keys):
            warn(f"{traffic}: {UNROUTED}")
    if plot:
        from supercharger.planning.plots import draw_misses

        draw_misses(answer["cache"], plot)
    gc.freeze()
    (print_json if as_json else _print)(answer)


def _percent(share: float | None) -> str | None:
    return None if share is None else f"{share:.1%}"


def _print(answer: dict[str, Any]) -> None:
    options = answer.pop("options")
    caches = [answer.pop(key) for key in cache_keys(list(Family)) if key in answer]
    print_facts(answer)
    print_table(
        [option | {"link_protection": _percent(option["link_protection"])} for option in options],
        *("coded_links", "smallest_link", "link_protection", "virtual_next_hops", "tag_bits"),
        *("fits", "fits_pool", "switch_entries", "rules_per_reroute"),
        title="An option that fits protects all prefixes with a backup against the loss of a peer.",
    )
    print("\nLink protection: of the pairs of a prefix and a link on its best path for which")
    print("another peer has a way round, the share that a tag covers.")
    for cache in caches:
        _print_misses(cache, f"{Family(cache['family']).label} bytes" if caches[1:] else "Bytes")


def _print_misses(cache: dict[str, Any], what: str) -> None:
    rows = [
        {
            "fib_size": swift["fib_size"],
            "optimal": _percent(plain["optimal"]),
            "greedy": _percent(plain["greedy"]),
            "optimal_with_Swift": _percent(swift["optimal"]),
            "greedy_with_Swift": _percent(swift["greedy"]),
        }
        for swift, plain in zip(cache["with_swift"], cache["without_swift"], strict=True)
    ]
    print_table(rows, *rows[0], title=f"{what} that miss the cache. Traffic: {cache['traffic']}")
