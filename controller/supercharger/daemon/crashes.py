"""Ends the daemon on an error that asyncio would only log.

A callback that fails leaves its work half done, while heartbeats and keepalives go on. The standby
and systemd can help only a daemon that has exited, and the switch forwards meanwhile.
"""

import asyncio
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from supercharger.errors import InputError


async def watch() -> None:
    """Raises the first error that escapes from our code in a callback or a forgotten task."""
    loop = asyncio.get_running_loop()
    failure: asyncio.Future[None] = loop.create_future()

    def handle(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        if not failure.done() and _escaped_from_us(context):
            failure.set_exception(context["exception"])
        else:
            loop.default_exception_handler(context)

    before = loop.get_exception_handler()
    loop.set_exception_handler(handle)
    try:
        await failure
    finally:
        loop.set_exception_handler(before)


def _escaped_from_us(context: dict[str, Any]) -> bool:
    """asyncio and gRPC also report what they get over, such as a lack of file descriptors."""
    error, future = context.get("exception"), context.get("future")
    if not isinstance(error, Exception) or not isinstance(future, asyncio.Task | None):
        return False
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    return any(f.f_globals.get("__name__", "").startswith("supercharger.") for f in frames)


@contextmanager
def fatal() -> Iterator[None]:
    """For a change whose caller would carry on after an error. A refusal has changed nothing."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        context = {"message": "a change failed halfway", "exception": error}
        asyncio.get_running_loop().call_exception_handler(context)
        raise
