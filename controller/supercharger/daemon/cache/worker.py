"""Runs a chooser in a process of its own, which takes nothing from a failover and keeps no memory.

A job and its answer travel as many small pickles, because one large one would hold up the loop.
"""

import asyncio
import os
import pickle
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any, BinaryIO, TypeVar

from supercharger.core.cache.chooser.job import Choice, Job

Message = TypeVar("Message", Job, Choice)

_LENGTH = 4


class WorkerError(Exception):
    pass


def _frames(message: Job | Choice) -> Iterator[bytes]:
    """The message with its lists empty, then each of their items, then an empty frame."""
    values = {field.name: getattr(message, field.name) for field in fields(message)}
    lists = {name: value for name, value in values.items() if isinstance(value, list)}
    empty: dict[str, Any] = {name: [] for name in lists}
    items = ((name, item) for name, value in lists.items() for item in value)
    for part in (replace(message, **empty), *items):
        data = pickle.dumps(part)
        yield len(data).to_bytes(_LENGTH) + data
    yield bytes(_LENGTH)


def _assemble(kind: type[Message], parts: list[Any]) -> Message:
    message = parts[0]
    assert isinstance(message, kind)
    for name, item in parts[1:]:
        getattr(message, name).append(item)
    return message


async def compute(job: Job) -> Choice:
    pipe = asyncio.subprocess.PIPE
    try:
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", __name__),
            stdin=pipe,
            stdout=pipe,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,
        )
    except OSError as error:
        raise WorkerError(f"it did not start: {error.strerror}") from None
    assert process.stdin and process.stdout
    try:
        for frame in _frames(job):
            process.stdin.write(frame)
            await process.stdin.drain()
            await asyncio.sleep(0)
        parts = []
        while length := int.from_bytes(await process.stdout.readexactly(_LENGTH)):
            parts.append(pickle.loads(await process.stdout.readexactly(length)))
        await process.wait()
        return _assemble(Choice, parts)
    except (ConnectionError, asyncio.IncompleteReadError):
        raise WorkerError(f"it ended with status {await process.wait()}") from None
    finally:
        if process.returncode is None:
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()


def _serve(source: BinaryIO, sink: BinaryIO) -> None:
    os.nice(10)
    from supercharger.core.cache.chooser.choose import choose

    parts = []
    while length := int.from_bytes(source.read(_LENGTH)):
        parts.append(pickle.loads(source.read(length)))
    if parts:
        sink.writelines(_frames(choose(_assemble(Job, parts))))
        sink.flush()


if __name__ == "__main__":
    with suppress(BrokenPipeError):
        _serve(sys.stdin.buffer, sys.stdout.buffer)
