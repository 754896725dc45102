"""Reads users' files however they were saved: compressed or not, in any Unicode encoding."""

import bz2
import codecs
import gzip
import io
import itertools
import json
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from supercharger.errors import InputError

STANDARD_INPUT = Path("-")

LARGEST_STREAM = 32 << 30
LARGEST_TEXT = 32 << 20
MOST_PACKED = 500
"""How many times its own size a file may unpack to, beyond `_ANY_RATIO`. Tables come to 100."""
DEEPEST = 32

_ANY_RATIO = 2 << 20
_CHUNK = 1 << 16
_LONGEST_LINE = 1 << 20
_HEAD = 12
_GZIP = b"\x1f\x8b"
_BZIP2 = re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)")
_XZ = b"\xfd7zXZ\x00"
_OTHER_ARCHIVES = {b"PK\x03\x04": "zip", b"\x28\xb5\x2f\xfd": "zstd"}
_DOS_END_OF_FILE = "\x1a"
_TERMINAL_CODE = re.compile(r"\x1b\[[0-9;?]{0,30}[A-Za-z]")
# Each may end with the text, so that one which is never closed is not searched for again.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\.?|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.?)*+"?'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)
_BRACKET_OR_LONG_KEY = re.compile(rf"[][{{}}]|(?:\.[^.\n,=]*+){{{DEEPEST}}}")


class NotTextError(InputError):
    """The bytes are in no encoding that can be told without a guess."""


class _Rejoined(io.RawIOBase):
    """A file with its first bytes put back, since a pipe cannot seek."""

    def __init__(self, head: bytes, rest: io.BufferedReader) -> None:
        self._head = io.BytesIO(head)
        self._rest = rest
        self.taken = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        size = self._head.readinto(buffer) or self._rest.readinto1(buffer)
        self.taken += size
        return size


class Stream:
    """A file's content after decompression, to be read once, as bytes or as text."""

    def __init__(self, path: Path, file: io.BufferedReader, limit: int) -> None:
        self.path = path
        self._limit = limit
        self.cut_short = False
        """Whether the end came in the middle of a compressed stream or of a character."""
        self.tail = ""
        """What follows the last line break, once `line_batches` is exhausted."""
        self.head = b""
        """The first bytes, at least twelve if there are that many, to tell formats apart."""
        self._rest = self._decompress(file)
        self.peek(_HEAD)

    def peek(self, size: int) -> bytes:
        while len(self.head) < size and (chunk := next(self._rest, b"")):
            self.head += chunk
        return self.head[:size]

    def chunks(self) -> Iterator[bytes]:
        return itertools.chain((self.head,), self._rest)

    def text(self) -> Iterator[str]:
        """The text in pieces, with "\\n" for every line break and no byte-order marks."""
        encoding = json.detect_encoding(self.head)
        decoder = codecs.getincrementaldecoder(encoding)()
        newlines = io.IncrementalNewlineDecoder(None, translate=True)
        line = 1
        for chunk in self.chunks():
            try:
                piece, fault = decoder.decode(chunk), ""
            except UnicodeDecodeError as error:
                piece = error.object[: error.start].decode(error.encoding, "replace")
                fault = f"byte 0x{error.object[error.start]:02x} is not {error.encoding.upper()}"
            if "\0" in piece:
                piece, fault = piece.partition("\0")[0], "it holds a zero byte"
            piece = newlines.decode(piece, final=bool(fault))
            line += piece.count("\n")
            if fault:
                raise NotTextError(
                    f"{self.path}: line {line}: not text: {fault}. "
                    "If this is the right file, save it as UTF-8."
                )
            # Files that were joined with `cat` have these marks in the middle too.
            yield piece.replace("\ufeff", "").replace(_DOS_END_OF_FILE, "")
        if decoder.getstate()[0]:
            self.cut_short = True
        yield newlines.decode("", final=True)

    def line_batches(self) -> Iterator[list[str]]:
        """Every line that has its line break, without it. The rest is left in `tail`."""
        count = 0
        for piece in self.text():
            lines = (self.tail + piece).split("\n")
            self.tail = lines.pop()
            count += len(lines)
            yield lines
            if len(self.tail) > _LONGEST_LINE:
                raise InputError(f"{self.path}: line {count + 1}: over a million characters long")

    def _decompress(self, file: io.BufferedReader) -> Iterator[bytes]:
        try:
            magic = file.read(_HEAD)
            for start, name in _OTHER_ARCHIVES.items():
                if magic.startswith(start):
                    raise InputError(f"{self.path}: is a {name} archive. Unpack it first.")
            self._check(os.fstat(file.fileno()).st_size)
            packed, size = _Rejoined(magic, file), 0
            buffered = io.BufferedReader(packed)
            source: io.BufferedIOBase = buffered
            if magic.startswith(_GZIP):
                source = gzip.GzipFile(fileobj=buffered)
            elif _BZIP2.match(magic):
                source = bz2.BZ2File(buffered)
            elif magic.startswith(_XZ):
                source = lzma.LZMAFile(buffered)  # noqa: SIM115 - `file` is what needs closing
            # Unlike read(), read1() hands over all that came before a cut.
            while chunk := source.read1(_CHUNK):
                size += len(chunk)
                self._check(size)
                if size > _ANY_RATIO + MOST_PACKED * packed.taken:
                    raise InputError(
                        f"{self.path}: unpacks to more than the limit of {MOST_PACKED} times its "
                        "size. If that is right, unpack it first."
                    )
                yield chunk
        except EOFError:
            self.cut_short = True
        except (OSError, zlib.error, lzma.LZMAError) as error:
            cause = getattr(error, "strerror", None) or f"the compressed data is damaged ({error})"
            raise InputError(f"{self.path}: {cause}") from None

    def _check(self, size: int) -> None:
        if size > self._limit:
            raise InputError(
                f"{self.path}: is larger than the limit of {self._limit >> 20:,} MB for such a file"
            )


@contextmanager
def open_stream(path: Path, limit: int = LARGEST_STREAM) -> Iterator[Stream]:
    """Open a file, a pipe or "-", of up to `limit` bytes once it is unpacked.

    gzip, bzip2 and xz are recognised by content.
    """
    try:
        if path == STANDARD_INPUT:
            file, path = os.fdopen(os.dup(0), "rb"), Path("standard input")
        else:
            file = path.open("rb")
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except IsADirectoryError:
        raise InputError(f"{path}: is a directory, not a file") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None
    with file:
        yield Stream(path, file, limit)


def read_text(path: Path, limit: int = LARGEST_TEXT) -> str:
    """The whole text of a file that is of no use in part, such as a config."""
    with open_stream(path, limit) as stream:
        text = "".join(stream.text())
    if stream.cut_short:
        line = text.count("\n") + 1
        raise InputError(
            f"{path}: line {line}: the file is cut short, or does not end in UTF-8 or UTF-16 text"
        )
    return text


def unstyled(text: str) -> str:
    """Without the colours of a saved terminal session, or a web page's no-break spaces."""
    if text.isascii() and "\x1b" not in text:
        return text
    return _TERMINAL_CODE.sub("", text).replace("\xa0", " ")


def check_nesting(text: str, source: object) -> None:
    """For TOML and JSON, whose parsers take stack, or memory in the square of the depth."""
    bare = _STRING_OR_COMMENT.sub(lambda found: "\n" * found[0].count("\n"), text)
    depth = 0
    for found in _BRACKET_OR_LONG_KEY.finditer(bare):
        depth += 1 if found[0] in "[{" else -1
        if depth > DEEPEST or len(found[0]) > 1:
            line = bare.count("\n", 0, found.start()) + 1
            raise InputError(
                f"{source}: line {line}: is nested deeper than the limit of {DEEPEST} levels"
            )


def read_lines(path: Path, warn: Callable[[str], None]) -> Iterator[tuple[int, str]]:
    """The number and the stripped text of each line that is not empty, as far as the file goes."""
    number = 0
    with open_stream(path) as stream:
        for number, line in enumerate(itertools.chain.from_iterable(stream.line_batches()), 1):
            if line := line.strip():
                yield number, line
    if stream.cut_short:
        warn(f"{path}: cut short in line {number + 1}; using what comes before")
    elif line := stream.tail.strip():
        yield number + 1, line


def version_of(path: Path) -> tuple[int, ...]:
    """It changes whenever the file is written or replaced. Empty if there is none."""
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
