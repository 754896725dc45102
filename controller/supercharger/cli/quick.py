"""Answers the plain forms of `show` without Typer, which takes 200 ms of CPU to start.

Monitoring scripts run these all day. Whatever is unusual or wrong is left to Typer.
"""

from pathlib import Path

from supercharger.cli import answers
from supercharger.cli.sockets import default_socket


def answered(words: list[str]) -> bool:
    if words[:1] != ["show"] or len(words) < 2 or words[1] not in answers.WITHOUT_ARGUMENTS:
        return False
    socket, as_json, rest = default_socket(), False, words[2:]
    while rest:
        match rest:
            case ["--json", *rest]:
                as_json = True
            case ["--socket", path, *rest] if path:
                socket = Path(path)
            case _:
                return False
    answers.show(words[1], socket, as_json)
    return True
