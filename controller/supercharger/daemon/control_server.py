"""The controller's end of the control socket. `supercharger.control` has the protocol."""

import asyncio
import json
import logging
import socket
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import asynccontextmanager, closing, contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from supercharger.control import TIMEOUT_S, Answer
from supercharger.errors import InputError, RunError

log = logging.getLogger("supercharger.control")
Request: TypeAlias = Mapping[str, Any]
Command: TypeAlias = Callable[[Request], AsyncIterator[Answer]]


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
