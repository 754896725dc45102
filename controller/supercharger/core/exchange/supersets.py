"""How a tag says which of a participant's targets announce a prefix (iSDX's supersets).

A superset is a list of targets. A tag names one, and has a mask with a bit for each of its places.
A policy needs one rule for each superset that holds its target, whatever the number of prefixes.
"""

from collections.abc import Callable, Iterator
from itertools import zip_longest

from supercharger.core.dataplane.ids import numbers_in
from supercharger.core.tags.layout import MASK, SUPERSET, Layout, WideLayout

_FREE = 0

SEATS = 5
IN_SEATS = WideLayout({f"seat{number}": 9 for number in range(1, SEATS + 1)})
_MARK = 0b111 << IN_SEATS.bits
"""The top of the field. No superset's number begins like this."""

_MOST_SUPERSETS = 0b1110_0000


class Supersets:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._blank = layout.pack({})
        self.width = layout.widths[MASK]
        self.places: list[list[int]] = []
        """Each superset's participants. A place keeps its own while a valid tag has its bit."""
        self.on_change: Callable[[], None] = lambda: None
        self._encoded: dict[int, tuple[int, int]] = {0: (0, 0)}

    def add(self, places: list[list[int]]) -> None:
        """Fill our free places from another switch's."""
        self.adopt(
            [
                [ours or theirs for ours, theirs in zip_longest(*pair, fillvalue=_FREE)]
                for pair in zip_longest(self.places, places, fillvalue=())
            ]
        )

    def adopt(self, places: list[list[int]]) -> None:
        self.places = places
        self._encoded = {0: (0, 0)}

    def encode(self, wanted: int) -> tuple[int, int]:
        """The bits to flip in a tag for these targets, and those of them for which it had room."""
        if wanted not in self._encoded:
            self._encoded[wanted] = self._fit(wanted)
        return self._encoded[wanted]

    def _fit(self, wanted: int) -> tuple[int, int]:
        numbers = list(numbers_in(wanted))
        candidates = list(self.places)
        if len(candidates) < min(self._layout.largest(SUPERSET) + 1, _MOST_SUPERSETS):
            candidates.append([])

        def cost(index: int) -> tuple[int, int]:
            places = candidates[index]
            missing = sum(number not in places for number in numbers)
            room = self.width - len(places) + places.count(_FREE)
            return max(missing - room, 0), missing

        index = min(range(len(candidates)), key=cost)
        places = candidates[index]
        if index == len(self.places):
            self.places.append(places)
        before = list(places)
        for number in numbers:
            if number not in places and _FREE in places:
                places[places.index(_FREE)] = number
            elif number not in places and len(places) < self.width:
                places.append(number)
        if places != before:
            self.on_change()
        held = [number for number in numbers if number in places]
        mask = sum(1 << places.index(number) for number in held)
        bits = self._layout.pack({SUPERSET: index, MASK: mask}) ^ self._blank
        return bits, sum(1 << number for number in held)

    def decode(self, tag: int) -> tuple[int, int]:
        """What `encode` gave for a tag. Raises IndexError if it is not of these supersets."""
        fields = self._layout.unpack(tag)
        index, mask = fields[SUPERSET], fields[MASK]
        bits = self._layout.pack({SUPERSET: index, MASK: mask}) ^ self._blank
        return bits, sum(1 << self.places[index][place] for place in numbers_in(mask))

    def matches(self, target: int) -> Iterator[tuple[int, int]]:
        """The ternary values and masks that select the tags which name this target."""
        for index, places in enumerate(self.places):
            if target in places:
                value, mask = self._layout.match({SUPERSET: index})
                named = self._layout.pack({MASK: 1 << places.index(target)})
                bit = named ^ self._blank
                yield value | named & bit, mask | bit

    def keep_only(self, needed: int) -> None:
        """Free the places of all other participants."""
        kept = [[n if needed >> n & 1 else _FREE for n in places] for places in self.places]
        if kept != self.places:
            self.adopt(kept)
            self.on_change()


class Seats(Supersets):
    """A shared tag has the announcers' own numbers instead, so it reads the same to everyone.

    A policy needs one rule for each seat, and no change of routes or of others' policies alters it.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.width = SEATS

    def encode(self, wanted: int) -> tuple[int, int]:
        numbers = list(numbers_in(wanted))[:SEATS]
        bits = IN_SEATS.pack(dict(zip(IN_SEATS.widths, numbers, strict=False)))
        return _MARK | bits, sum(1 << number for number in numbers)

    def decode(self, tag: int) -> tuple[int, int]:
        numbers = set(IN_SEATS.unpack(tag).values()) - {_FREE}
        return tag, sum(1 << number for number in numbers)

    @staticmethod
    def matches(target: int) -> Iterator[tuple[int, int]]:
        for seat in IN_SEATS.widths:
            value, mask = IN_SEATS.match({seat: target})
            yield _MARK | value, _MARK | mask
