"""Parses a large answer to a read a piece at a time. In one call it would stop the event loop."""

from collections.abc import Iterator

from finsy.proto import p4r

ENTITIES_A_PIECE = 200
_ENTITY = 1 << 3 | 2
"""The first byte of each: field 1, with a length."""


def pieces(response: bytes) -> Iterator[p4r.ReadResponse]:
    """A message is its fields in a row, so any run of them is a message too."""
    start = 0
    while start < len(response):
        end = start
        for _ in range(ENTITIES_A_PIECE):
            end = _skip_entity(response, end)
        yield p4r.ReadResponse.FromString(response[start:end])
        start = end


def _skip_entity(response: bytes, at: int) -> int:
    """Where the next field begins. Anything unusual is left to protobuf, with all that follows."""
    if at + 1 >= len(response) or response[at] != _ENTITY:
        return len(response)
    if (length := response[at + 1]) < 0x80:
        return at + 2 + length
    length = 0
    for index, byte in enumerate(response[at + 1 : at + 6]):
        length |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return at + 2 + index + length
    return len(response)
