"""Small numbers that stand for something in the switch."""

from collections.abc import Iterator


def numbers_in(bits: int) -> Iterator[int]:
    """The members of a set that is kept as an integer's bits, the lowest first."""
    while bits:
        lowest = bits & -bits
        yield lowest.bit_length() - 1
        bits ^= lowest


class Numbers:
    """Hands out 1 to `largest`, in turn, so that a freed number rests for as long as it can."""

    def __init__(self, largest: int) -> None:
        self.largest = largest
        self._taken: set[int] = set()
        self._last = 0

    def take(self) -> int | None:
        for _ in range(self.largest if self.free else 0):
            self._last = self._last % self.largest + 1
            if self._last not in self._taken:
                self._taken.add(self._last)
                return self._last
        return None

    @property
    def free(self) -> int:
        return self.largest - len(self._taken)

    def claim(self, number: int) -> None:
        self._taken.add(number)

    def give_back(self, number: int) -> None:
        self._taken.remove(number)
