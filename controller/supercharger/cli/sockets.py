"""Finds the controller that a question is for."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from supercharger import DEFAULT_CONTROL_SOCKET, LAB_PROCESS
from supercharger.control import Answer, ask
from supercharger.errors import RunError

VARIABLE = "SUPERCHARGER_SOCKET"
RUN = Path(DEFAULT_CONTROL_SOCKET).parent
PROCESSES = Path("/proc")


def default_socket() -> Path:
    return Path(os.environ.get(VARIABLE) or DEFAULT_CONTROL_SOCKET)


def question(socket: Path, command: str, **arguments: object) -> Answer:
    """For commands that change nothing. If no controller runs here, a lab's may answer."""
    if socket.parent == RUN and _is_absent(socket) and (labs := _labs()):
        if len(labs) > 1:
            raise RunError(
                f"several labs are up. Choose one with LAB_PID=, from: {', '.join(labs)}"
            )
        root = PROCESSES / labs[0] / "root"
        if not os.access(root, os.X_OK):
            raise RunError("no controller runs here, but a lab is up. To ask that one, use sudo.")
        print(f"This is the lab's controller (LAB_PID={labs[0]}).", file=sys.stderr)
        socket = root / socket.relative_to(socket.anchor)
    return ask(socket, command, **arguments)


def _is_absent(socket: Path) -> bool:
    """One that we may not look at is there."""
    try:
        socket.stat()
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return False


def _labs() -> list[str]:
    """Each has a /run of its own. Any user can give a process that name, so the owner counts."""
    found = []
    for name in PROCESSES.glob(f"{os.environ.get('LAB_PID') or '[0-9]*'}/comm"):
        with suppress(OSError):
            named = name.read_bytes().strip() == LAB_PROCESS.encode()
            if named and name.parent.stat().st_uid in (0, os.geteuid()):
                found.append(name.parent.name)
    return sorted(found)
