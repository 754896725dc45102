"""`supercharger show policies`."""

from collections.abc import Iterable, Mapping
from typing import Any

from supercharger.cli.output import AsJson, print_json, print_table
from supercharger.cli.show import SOCKET, OnlyRouter, Socket
from supercharger.control import ask

_KEYS = "participant", "direction", "cookie", "match", "to", "yield_to_reroutes", "in_force"


def policies(
    participant: OnlyRouter = None, socket: Socket = SOCKET, as_json: AsJson = False
) -> None:
    """At an exchange: the participants' policies, and how many packets each has steered."""
    answer = ask(socket, "policies", router=participant)
    if as_json:
        return print_json(answer)
    print_policies(answer["policies"])


def print_policies(rows: Iterable[Mapping[str, Any]], title: str = "") -> None:
    print_table(rows, *_KEYS, "entries", "packets", title=title)
