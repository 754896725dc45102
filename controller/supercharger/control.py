"""The control socket: one JSON request a connection, answered in lines of JSON.

Each line of an answer is an object. Lists under the same key are joined, so that a long answer
can be made a slice at a time.
"""

import asyncio
import json
import logging
import socket
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import asynccontextmanager, closing, contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from supercharger.errors import InputError, RunError

log = logging.getLogger(__name__)

Answer: TypeAlias = dict[str, Any]
Command: TypeAlias = Callable[[Mapping[str, Any]], AsyncIterator[Answer]]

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


@asynccontextmanager
async def serving(path: Path, commands: Mapping[str, Command]) -> AsyncIterator[None]:
    """Answer on a socket that only our user and group can open."""

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            request = await asyncio.wait_for(_read_request(reader, commands), TIMEOUT_S)
            async for part in commands[request["command"]](request):
                writer.write(json.dumps(part).encode() + b"\n")
                await writer.drain()
                await asyncio.sleep(0)
            writer.write(b"null\n")
        except InputError as error:
            writer.write(json.dumps({"error": str(error)}).encode() + b"\n")
        except (ConnectionError, TimeoutError):
            pass
        except Exception as error:
            # A question that fails has changed nothing, and is not worth the daemon.
            log.exception("a command failed")
            failure = {"error": f"the controller failed: {error!r}", "internal": True}
            writer.write(json.dumps(failure).encode() + b"\n")
        finally:
            writer.close()

    with bound(path) as listener, closing(await asyncio.start_unix_server(serve, sock=listener)):
        yield


def for_exabgp(path: Path) -> Path:
    """Where `supercharger exabgp` finds the controller that has this control socket."""
    return Path(f"{path}.exabgp")


async def _read_request(reader: asyncio.StreamReader, commands: Mapping[str, Command]) -> Answer:
    try:
        request = json.loads(await reader.readline())
    except ValueError:
        request = None
    if not isinstance(request, dict) or str(request.get("command")) not in commands:
        raise InputError(f"not a request for one of: {', '.join(commands)}")
    return request


@contextmanager
def bound(path: Path) -> Iterator[socket.socket]:
    listener = socket.socket(socket.AF_UNIX)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.is_socket():
            with socket.socket(socket.AF_UNIX) as probe:
                if probe.connect_ex(str(path)) == 0:
                    raise RunError(f"another controller is running: it answers on {path}")
            path.unlink()
        listener.bind(str(path))
        # Nobody can connect before the server listens, so this is in time.
        path.chmod(0o660)
    except OSError as error:
        listener.close()
        raise RunError(
            f"cannot make the control socket {path}: {error.strerror or error}.\n"
            "Set controller.control_socket to a place that you can write."
        ) from None
    try:
        yield listener
    finally:
        path.unlink(missing_ok=True)
