"""A directory of numbered MRT files whose total size is bounded. Every call here may block."""

import fcntl
import os
import re
import shutil
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

_NAME = re.compile(r"bgp-([0-9]{8})-[0-9]{8}T[0-9]{6}Z\.mrt")


class Rotation:
    """Never writes to a file that it found, and deletes only files with names like its own."""

    def __init__(self, directory: Path, file_bytes: int, total_bytes: int) -> None:
        self.directory = directory
        self._file_bytes = file_bytes
        self._total_bytes = total_bytes
        self._lock: int | None = None
        self._file: int | None = None
        self._size = 0

    def append(self, chunks: Iterable[bytearray]) -> bool:
        """Write runs of whole records. Returns whether a file filled up. Raises OSError."""
        rotated = False
        try:
            for chunk in chunks:
                if self._file is not None and self._size + len(chunk) > self._file_bytes:
                    os.fsync(self._file)
                    self._close_file()
                    rotated = True
                if self._file is None:
                    self._begin(chunk)
                else:
                    self._write(self._file, chunk)
        except OSError:
            if self._file is not None:
                with suppress(OSError):
                    os.ftruncate(self._file, self._size)
            self.close()
            raise
        return rotated

    def has_room(self) -> bool:
        """Whether it is worth trying again after a fault."""
        try:
            return shutil.disk_usage(self.directory).free >= self._file_bytes
        except OSError:
            return True

    def close(self) -> None:
        self._close_file()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _close_file(self) -> None:
        if self._file is not None:
            with suppress(OSError):
                os.close(self._file)
        self._file, self._size = None, 0

    def _write(self, file: int, chunk: bytearray) -> None:
        rest = memoryview(chunk)
        while rest:
            rest = rest[os.write(file, rest) :]
        self._size += len(chunk)

    def _begin(self, chunk: bytearray) -> None:
        self._claim_directory()
        names = sorted(filter(_NAME.fullmatch, (path.name for path in self.directory.iterdir())))
        number = int(names[-1].split("-")[1]) + 1 if names else 1
        self._make_room([self.directory / name for name in names])
        # A file gets its name with its first records, so that no crash leaves an empty one.
        unnamed = self.directory / ".next"
        unnamed.unlink(missing_ok=True)
        self._file = os.open(unnamed, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o640)
        self._write(self._file, chunk)
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        unnamed.rename(self.directory / f"bgp-{number:08}-{stamp}.mrt")

    def _claim_directory(self) -> None:
        if self._lock is None:
            self.directory.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(self.directory, os.O_RDONLY | os.O_DIRECTORY)
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError as error:
                raise OSError(error.errno, "another controller records there") from None

    def _make_room(self, oldest_first: list[Path]) -> None:
        """By bytes and not by count, or a few quick restarts would push the history out."""
        total = self._file_bytes
        for path in reversed(oldest_first):
            with suppress(FileNotFoundError):
                total += path.stat().st_size
                if total > self._total_bytes:
                    path.unlink()
