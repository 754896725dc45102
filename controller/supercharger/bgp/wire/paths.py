"""AS paths on the wire, with two-byte and four-byte AS numbers (RFC 4271, 6793, 7607)."""

import struct
from collections.abc import Sequence
from itertools import groupby

from supercharger.bgp.wire.messages import AS_TRANS
from supercharger.model.routes import AsPath

_SET, _SEQUENCE, _CONFED_SEQUENCE, _CONFED_SET = range(1, 5)
_MAX_SEGMENT = 255
_NUMBERS = {
    width: [struct.Struct(f"!{count}{letter}") for count in range(_MAX_SEGMENT + 1)]
    for width, letter in ((2, "H"), (4, "I"))
}


def decode_path(
    data: bytes, width: int, skip_confederation: bool = False, lenient: bool = False
) -> AsPath:
    """Raises ValueError, with the cause, for a path that is malformed.

    To be `lenient` is to take whatever can be read: AS 0, empty segments and confederations.
    """
    path: AsPath = ()
    at, size = 0, len(data)
    while at < size:
        if at + 2 > size:
            raise ValueError("ends within a segment's header")
        kind, count = data[at], data[at + 1]
        end = at + 2 + count * width
        if not count and not lenient:
            raise ValueError("has an empty segment")
        if end > size:
            raise ValueError("has a segment that is cut short")
        numbers = _NUMBERS[width][count].unpack_from(data, at + 2)
        if 0 in numbers and not lenient:
            raise ValueError("holds AS 0")
        if kind == _SEQUENCE:
            path += numbers
        elif kind == _SET:
            path += (numbers,) if count else ()
        elif kind not in (_CONFED_SEQUENCE, _CONFED_SET):
            raise ValueError(f"has a segment of type {kind}")
        elif not (skip_confederation or lenient):
            raise ValueError("has a confederation's segment, and we are in none")
        at = end
    return path


def encode_path(path: AsPath, width: int) -> bytes:
    if tuple not in map(type, path):
        return _segments(_SEQUENCE, path, width)
    parts: list[bytes] = []
    for kind, hops in groupby(path, type):
        if kind is tuple:
            parts += (_segments(_SET, hop, width) for hop in hops if isinstance(hop, tuple))
        else:
            parts.append(_segments(_SEQUENCE, tuple(hops), width))
    return b"".join(parts)


def _segments(kind: int, numbers: Sequence[object], width: int) -> bytes:
    data = b""
    # Filled from the far end, as prepending does, so that the first segment has the room.
    while numbers:
        last, numbers = numbers[-_MAX_SEGMENT:], numbers[:-_MAX_SEGMENT]
        data = bytes((kind, len(last))) + _NUMBERS[width][len(last)].pack(*last) + data
    return data


def narrow_asn(asn: int) -> int:
    return asn if asn <= 0xFFFF else AS_TRANS


def narrow_path(path: AsPath) -> AsPath:
    """The path as a two-byte neighbour sees it."""
    return tuple(
        narrow_asn(hop) if isinstance(hop, int) else tuple(map(narrow_asn, hop)) for hop in path
    )


def widen_path(path: AsPath, as4_path: AsPath) -> AsPath:
    """The true path: what two-byte speakers have prepended, and then AS4_PATH."""
    prepended = len(path) - len(as4_path)
    return path if prepended < 0 else path[:prepended] + as4_path
