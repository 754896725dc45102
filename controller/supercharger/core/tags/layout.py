"""Where the fields lie in a tag, and how a tag becomes a MAC address."""

from collections.abc import Mapping
from typing import NamedTuple

from supercharger.config.swift import SwiftConfig
from supercharger.model.addresses import Mac

TAG_BITS = 46

# Fields are XORed onto this locally administered unicast address. Without it the first tags
# would be 02:00:00:00:00:01 and so on, which are just the MACs that people give to real hosts.
BASE: Mac = 0x5EC0_0000_0000

GROUP, SUPERSET, MASK = "group", "superset", "mask"


class Layout:
    """Named fields, the first of them in the lowest bits."""

    most_bits: float = TAG_BITS

    def __init__(self, widths: Mapping[str, int]) -> None:
        self.widths = dict(widths)
        self._shifts: dict[str, int] = {}
        self.bits = 0
        for name, width in widths.items():
            self._shifts[name] = self.bits
            self.bits += width
        if self.bits > self.most_bits:
            fields = ", ".join(f"{name} {width}" for name, width in widths.items())
            raise ValueError(
                f"the fields take {self.bits} bits ({fields}), "
                f"{self.bits - TAG_BITS} more than the {TAG_BITS} that a tag has"
            )

    def largest(self, field: str) -> int:
        return (1 << self.widths[field]) - 1

    def pack(self, values: Mapping[str, int]) -> Mac:
        """The tag with these values, and 0 in every other field."""
        bits = 0
        for name, value in values.items():
            if not 0 <= value <= self.largest(name):
                raise ValueError(f"{value} does not fit in {name}'s {self.widths[name]} bits")
            bits |= value << self._shifts[name]
        return self._outer(bits)

    def unpack(self, tag: Mac) -> dict[str, int]:
        bits = self._inner(tag)
        return {name: bits >> shift & self.largest(name) for name, shift in self._shifts.items()}

    def match(self, values: Mapping[str, int]) -> tuple[int, int]:
        """The ternary value and mask that select the tags with these values."""
        mask = self.pack({name: self.largest(name) for name in values}) ^ self._outer(0)
        return self.pack(values) & mask, mask

    def _outer(self, bits: int) -> int:
        """Open a gap for the multicast and the local bit, the lowest two of the first byte."""
        return BASE ^ (bits >> 40 << 42 | bits & (1 << 40) - 1)

    def _inner(self, tag: int) -> int:
        return (tag ^ BASE) >> 42 << 40 | (tag ^ BASE) & (1 << 40) - 1


class WideLayout(Layout):
    """Fields in an action's parameter, where no bit is spoken for."""

    most_bits = float("inf")

    def _outer(self, bits: int) -> int:
        return bits

    def _inner(self, tag: int) -> int:
        return tag


INDEX = Layout({"serial": 36, "participant": 10})


class Form(NamedTuple):
    indexed: bool
    """Whether the fields are in the `tag` entry, and not in the MAC, which only indexes that."""
    links: Layout
    """What `fast_reroute` matches."""
    announcers: Layout
    """What `outbound_policy` matches."""
    group_bits: int
    swift: SwiftConfig

    @property
    def name(self) -> str:
        return "index" if self.indexed else "mac"

    @property
    def signature(self) -> list[int]:
        """Equal for forms under which every tag says the same."""
        return [self.indexed, *self.links.widths.values(), *self.announcers.widths.values()]
