"""The control socket: one JSON request a connection, answered in lines of JSON.

Each line of an answer is an object. Lists under the same key are joined, so that a long answer
can be made a slice at a time.
"""

import json
import socket
from pathlib import Path
from typing import Any, TypeAlias

from supercharger.errors import InputError, RunError

Answer: TypeAlias = dict[str, Any]

TIMEOUT_S = 60


def ask(path: Path, command: str, **arguments: object) -> Answer:
    if not hasattr(socket, "AF_UNIX"):
        raise RunError("this system has no Unix sockets: run the command beside the controller")
    answer: Answer = {}
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(TIMEOUT_S)
            connection.connect(str(path))
            connection.sendall(json.dumps({"command": command, **arguments}).encode() + b"\n")
            with connection.makefile("rb") as lines:
                for line in lines:
                    part = json.loads(line)
                    if part is None:
                        return answer
                    if "error" in part:
                        raise (RunError if part.get("internal") else InputError)(part["error"])
                    for key, value in part.items():
                        if isinstance(value, list):
                            answer.setdefault(key, []).extend(value)
                        else:
                            answer[key] = value
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise RunError(
            f"no controller answers on {path}: {cause}.\n"
            "If one is running, name its socket with --socket or SUPERCHARGER_SOCKET."
        ) from None
    raise RunError(f"the controller on {path} stopped before it had answered")


def for_exabgp(path: Path) -> Path:
    """Where `supercharger exabgp` finds the controller that has this control socket."""
    return Path(f"{path}.exabgp")
