"""The controller's log: one line an event, written by a thread so that no reader can stall us.

A logger's name is the `source` of its JSON lines, by which users filter. So a module that has
moved since a release gives its logger the name that it had then, and not `__name__`.
"""

import enum
import json
import logging
import os
import queue
import select
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

MAX_QUEUED_LINES = 2000
MAX_MESSAGE = 4000
_LAST_LINES_S = 2
_STANDARD_ERROR = 2


class Format(enum.StrEnum):
    PLAIN = "plain"
    JSON = "json"


def _escaped(text: str) -> str:
    """Line breaks of every kind, terminal codes and direction marks become visible escapes."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


class _Formatter(logging.Formatter):
    def __init__(self, form: Format) -> None:
        super().__init__()
        self._form = form

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        time = time.replace("+00:00", "Z")
        message = record.getMessage()
        if len(message) > MAX_MESSAGE:
            message = f"{message[:MAX_MESSAGE]}..."
        trace = self.formatException(record.exc_info)[-MAX_MESSAGE:] if record.exc_info else ""
        if self._form is Format.JSON:
            level = record.levelname.lower()
            entry = {"time": time, "level": level, "source": record.name, "message": message}
            return json.dumps(entry | {"traceback": trace} if trace else entry)
        below = "".join(f"\n  | {_escaped(line)}" for line in trace.splitlines())
        return f"{time} {record.levelname} {_escaped(message)}{below}"


class _Handler(logging.Handler):
    """Drops lines while its queue is full, and says how many once there is room."""

    def __init__(self, descriptor: int) -> None:
        super().__init__()
        self.dropped = 0
        self._unreported = 0
        self._descriptor = descriptor
        self._lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._writer = threading.Thread(target=self._write_all, name="log", daemon=True)
        self._writer.start()

    def emit(self, record: logging.LogRecord) -> None:
        if self._lines.qsize() >= MAX_QUEUED_LINES:
            self.dropped += 1
            self._unreported += 1
            return
        self._report_dropped()
        try:
            self._lines.put(self.format(record))
        except Exception as error:
            # The usual handleError() would write to standard error from the caller's thread.
            self._warn(f"could not word {record.msg!r}: {error}")

    def _warn(self, text: str) -> None:
        record = logging.LogRecord("supercharger.logs", logging.WARNING, "", 0, text, None, None)
        self._lines.put(self.format(record))

    def _report_dropped(self) -> None:
        if self._unreported:
            self._warn(f"{self._unreported} lines were dropped: the log was not being read")
            self._unreported = 0

    def _write_all(self) -> None:
        # Not through sys.stderr, whose lock a stuck write would hold against the exit.
        while (line := self._lines.get()) is not None:
            data = f"{line}\n".encode()
            with suppress(OSError):
                while data:
                    try:
                        data = data[os.write(self._descriptor, data) :]
                    except BlockingIOError:
                        select.select([], [self._descriptor], [])

    def finish(self) -> None:
        self._report_dropped()
        self._lines.put(None)
        self._writer.join(_LAST_LINES_S)


@contextmanager
def logging_as(form: Format, descriptor: int = _STANDARD_ERROR) -> Iterator[None]:
    """Send the whole process's log, and Python's warnings, to a file descriptor."""
    handler, root = _Handler(descriptor), logging.getLogger()
    handler.setFormatter(_Formatter(form))
    level = root.level
    root.setLevel(logging.INFO)
    root.addHandler(handler)
    logging.captureWarnings(True)
    try:
        yield
    finally:
        logging.captureWarnings(False)
        root.removeHandler(handler)
        root.setLevel(level)
        handler.finish()


def dropped_lines() -> int:
    return sum(h.dropped for h in logging.getLogger().handlers if isinstance(h, _Handler))
