"""UPDATEs from a router that tells all its routes, with or without path identifiers (RFC 7911)."""

from collections.abc import Collection
from contextlib import suppress

from supercharger.bgp.wire.attributes import ORIGINATOR_ID, split_attributes
from supercharger.bgp.wire.messages import IPV4, UPDATE_ERROR, ProtocolError
from supercharger.bgp.wire.updates import UpdateDecoder
from supercharger.model.addresses import Address, Family, Prefix
from supercharger.model.events import BgpEvent, PathUpdate, Update
from supercharger.model.routes import Attributes

UNREADABLE = Attributes(next_hop=0, as_path=(), local_pref=0xFFFF_FFFF)
"""A route that the router holds and that we cannot read, such as one of its own with no next hop.

It may be the router's best. So it beats every other and leaves by no link, and the prefix is left
to the router. Treating it as withdrawn could make us offer a worse route in its place.
"""

_ID_SIZE = 4
_ID_SHIFT = 160
"""While a message is read, a path's identifier rides above its prefix."""
_PREFIX_MASK = (1 << _ID_SHIFT) - 1


class PathDecoder(UpdateDecoder):
    """`families` have identifiers. If any has, all come as `PathUpdate`, the rest as path 0."""

    _unreadable = UNREADABLE

    def __init__(
        self, neighbour: Address, four_byte_as: bool, internal: bool, families: Collection[bytes]
    ) -> None:
        super().__init__(neighbour, four_byte_as, internal, tuple(Family), extended_next_hop=True)
        self._families = families

    def decode(self, body: bytes) -> list[BgpEvent]:
        events = super().decode(body)
        for index, event in enumerate(events):
            if type(event) is Update and event.attributes is UNREADABLE:
                events[index] = event._replace(attributes=_with_originator(body))
        if not self._families:
            return events
        return [_with_ids(event) if type(event) is Update else event for event in events]

    def _prefixes(self, data: bytes, subcode: int = 10, family: bytes = IPV4) -> list[Prefix]:
        if not data or family not in self._families:
            return super()._prefixes(data, subcode, family)
        ids, plain = [], []
        at, size = 0, len(data)
        while at < size:
            start = at + _ID_SIZE
            if start >= size:
                raise ProtocolError("a path identifier has no prefix", UPDATE_ERROR, subcode)
            ids.append(int.from_bytes(data[at:start]))
            at = start + 1 + (data[start] + 7 >> 3)
            plain.append(data[start:at])
        prefixes = super()._prefixes(b"".join(plain), subcode, family)
        return [path << _ID_SHIFT | prefix for path, prefix in zip(ids, prefixes, strict=True)]


def _with_originator(body: bytes) -> Attributes:
    """A copy of ours must be known when it returns, whatever the router has done to it.

    Taken for a better route, it would be withdrawn, and sent again as soon as it was gone.
    """
    start = 4 + int.from_bytes(body[:2])
    end = start + int.from_bytes(body[start - 2 : start])
    with suppress(ValueError):
        for _, code, value in split_attributes(body[start:end]):
            if code == ORIGINATOR_ID and len(value) == 4:
                return UNREADABLE._replace(reflected_from=(int.from_bytes(value),))
    return UNREADABLE


def _with_ids(update: Update) -> PathUpdate:
    neighbour, attributes, announced, withdrawn = update
    return PathUpdate(
        neighbour,
        attributes,
        [each & _PREFIX_MASK for each in announced],
        [each >> _ID_SHIFT for each in announced],
        [each & _PREFIX_MASK for each in withdrawn],
        [each >> _ID_SHIFT for each in withdrawn],
    )
