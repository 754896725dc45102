"""`supercharger show cache`."""

from collections.abc import Mapping
from typing import Annotated, Any

import typer

from supercharger.cli.output import AsJson, print_facts, print_json, print_table
from supercharger.cli.show import SOCKET, Socket
from supercharger.control import ask


def miss_share(cache: Mapping[str, Any]) -> str:
    return "no traffic seen" if cache["miss_share"] is None else f"{cache['miss_share']:.1%}"


def cache(
    entries: Annotated[bool, typer.Option("--entries", help="List the routers' entries.")] = False,
    socket: Socket = SOCKET,
    as_json: AsJson = False,
) -> None:
    """Each small FIB: how full it is, what it misses, and where its traffic figures come from."""
    answer = ask(socket, "cache", entries=entries)
    if as_json:
        return print_json(answer)
    if not answer["caches"]:
        return print("No router has a cache. fib_size in its [[router]] section turns one on.")
    for row in answer["caches"]:
        print_facts(row | {"miss_share": miss_share(row)})
        print()
    print_facts({"collector": answer["collector"] or "nothing received"})
    if entries:
        rows = answer.get("entries", [])
        print_table(rows, "router", "prefix", "kind", "next_hop", title="Entries")
