"""Small numbers that stand for something in the switch."""

from collections.abc import Hashable, Iterator


def numbers_in(bits: int) -> Iterator[int]:
    """The members of a set that is kept as an integer's bits, the lowest first."""
    while bits:
        lowest = bits & -bits
        yield lowest.bit_length() - 1
        bits ^= lowest


class IdAllocator:
    """Hands out 1 to `largest`, in turn, so that a freed number rests for as long as it can.

    One that is given back with its purpose is kept for that purpose, until no other is left.
    """

    def __init__(self, largest: int) -> None:
        self.largest = largest
        self._taken: set[int] = set()
        self._last = 0
        self._kept: dict[int, Hashable] = {}
        self._kept_for: dict[Hashable, int] = {}

    def take(self, purpose: Hashable = None) -> int | None:
        if not self.free:
            return None
        if purpose in self._kept_for:
            number = self._kept_for[purpose]
        elif len(self._kept) >= self.free:
            number = next(iter(self._kept))
        else:
            number = self._last % self.largest + 1
            while number in self._taken or number in self._kept:
                number = number % self.largest + 1
            self._last = number
        self.claim(number)
        return number

    @property
    def free(self) -> int:
        return self.largest - len(self._taken)

    def claim(self, number: int) -> None:
        self._taken.add(number)
        if number in self._kept:
            del self._kept_for[self._kept.pop(number)]

    def give_back(self, number: int, purpose: Hashable = None) -> None:
        self._taken.remove(number)
        if purpose in self._kept_for:
            del self._kept[self._kept_for.pop(purpose)]
        self.remember(number, purpose)

    def remember(self, number: int, purpose: Hashable) -> None:
        """Keep a free number for this purpose, unless either is spoken for."""
        free = 0 < number <= self.largest and number not in self._taken
        if free and not (purpose is None or number in self._kept or purpose in self._kept_for):
            self._kept[number], self._kept_for[purpose] = purpose, number
