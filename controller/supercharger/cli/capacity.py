"""`supercharger plan capacity`."""

import gc
from pathlib import Path
from typing import Annotated, Any

import typer

from supercharger.cli.output import AsJson, print_facts, print_json, print_table, warn
from supercharger.cli.plan import Plot, check_plot
from supercharger.cli.replay import GroupSize, Recordings


def capacity(
    files: Recordings,
    traffic: Annotated[
        Path | None, typer.Option(metavar="FILE", help="`ip,bytes` lines, to size a cache by.")
    ] = None,
    plot: Plot = None,
    backup_group_size: GroupSize = 2,
    as_json: AsJson = False,
) -> None:
    """How many virtual next hops, tag bits and switch entries buy how much protection.

    With --traffic or --plot, also the cache's misses against the size of the FIB.
    """
    from supercharger.bgp.recordings import read
    from supercharger.flows.files import read_traffic
    from supercharger.planning import misses
    from supercharger.planning.capacity import protection
    from supercharger.replay import Options, Replay

    check_plot(plot)
    octets = read_traffic(traffic, warn) if traffic else None
    gc.disable()
    run = Replay(Options(backup_group_size=backup_group_size), warn)
    # A cache is sized without Swift too, which takes a second pass, and a pipe reads only once.
    piped = {f: list(read(f, warn)) for f in files if (traffic or plot) and f.is_fifo()}
    run.play_records(piped[file] if file in piped else read(file, warn) for file in files)
    answer = protection(run.engine)
    if traffic or plot:
        octets = misses.zipf_traffic(run.engine) if octets is None else octets
        plain = Replay(Options(backup_group_size=backup_group_size, swift=False), lambda _: None)
        plain.play_records(
            piped[file] if file in piped else read(file, lambda _: None) for file in files
        )
        answer["cache"] = {
            "traffic": str(traffic) if traffic else "synthetic (Zipf)",
            "with_swift": misses.curve(run.engine, octets),
            "without_swift": misses.curve(plain.engine, octets),
        }
    if plot:
        from supercharger.planning.plots import draw_misses

        draw_misses(answer["cache"], plot)
    gc.freeze()
    (print_json if as_json else _print)(answer)


def _percent(share: float | None) -> str | None:
    return None if share is None else f"{share:.1%}"


def _print(answer: dict[str, Any]) -> None:
    options, cache = answer.pop("options"), answer.pop("cache", None)
    print_facts(answer)
    print_table(
        [option | {"link_protection": _percent(option["link_protection"])} for option in options],
        *("coded_links", "smallest_link", "link_protection", "virtual_next_hops", "tag_bits"),
        *("fits", "switch_entries", "rules_per_reroute"),
        title="Every option protects all prefixes with a backup against the loss of a peer.",
    )
    print("\nLink protection: of the pairs of a prefix and a link on its best path for which")
    print("another peer has a way round, the share that a tag covers.")
    if cache is None:
        return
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
    print_table(rows, *rows[0], title=f"Bytes that miss the cache. Traffic: {cache['traffic']}")
