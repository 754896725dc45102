"""How commands print: tables for people, one JSON object for programs."""

import json
import sys
from collections.abc import Iterable, Mapping
from typing import Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from supercharger.errors import printable

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def print_json(answer: Mapping[str, Any]) -> None:
    print(json.dumps(answer))


def warn(text: str) -> None:
    print(f"warning: {printable(text)}", file=sys.stderr)


def words(value: object) -> str:
    match value:
        case None:
            return ""
        case bool():
            return "yes" if value else "no"
        case list():
            return ", ".join(map(words, value))
        case dict():
            return ", ".join(f"{key} {words(item)}" for key, item in value.items())
    return printable(str(value))


def print_table(rows: Iterable[Mapping[str, Any]], *keys: str, title: str = "") -> None:
    rows = list(rows)
    keys = tuple(key for key in keys if not rows or any(words(row.get(key)) for row in rows))
    columns = (Column(key.replace("_", " ")) for key in keys)
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in rows:
        # Names come from users, so they are text and never markup.
        table.add_row(*(Text(words(row.get(key))) for key in keys))
    if title:
        print(f"\n{printable(title)}")
    # Wider than any terminal: a long line is better than an address folded in two.
    console = Console(width=1000)
    with console.capture() as capture:
        console.print(table)
    for line in capture.get().splitlines():
        print(line.rstrip())


def print_facts(facts: Mapping[str, Any]) -> None:
    width = max(map(len, facts), default=0)
    for key, value in facts.items():
        print(f"{key.replace('_', ' '):<{width}}  {words(value)}")
