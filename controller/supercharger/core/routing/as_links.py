"""The AS links on a path, and how many of a peer's prefixes cross each."""

from itertools import pairwise
from typing import TypeAlias

from supercharger.model.routes import AsPath

Link: TypeAlias = tuple[int, int]
"""Two AS numbers, the lower first: a link that fails does so in both directions."""

MAX_LINKS = 16
"""Links counted per path. Real paths are shorter, so this only bounds made-up ones."""


def link_between(one: int, other: int) -> Link:
    return (one, other) if one < other else (other, one)


def format_link(link: tuple[int, int]) -> str:
    return f"{link[0]}-{link[1]}"


def trusted_ases(path: AsPath) -> list[int]:
    """The start of a path, for as long as each AS really is next to the one before it.

    Prepending is collapsed. An AS_SET has no order, and an AS that comes again is a loop or
    poisoning, so what lies between its two places may be made up.
    """
    ases: list[int] = []
    for hop in path:
        if type(hop) is not int:
            break
        if hop in ases:
            if hop != ases[-1]:
                return ases[: ases.index(hop) + 1]
        elif len(ases) > MAX_LINKS:
            break
        else:
            ases.append(hop)
    return ases


def crosses(path: AsPath, link: Link) -> bool:
    """Whether the two ASes are next to each other anywhere on the path."""
    return link in pairwise(path) or link[::-1] in pairwise(path)


def distance_from(path: AsPath, near: int, far: int) -> int:
    """How clear a path stays of a link: 3 avoids both ends, 2 the near one, 1 the far one, 0 just
    the link. It is -1 if the path crosses the link, or may do so inside an AS_SET."""
    has_near, has_far = near in path, far in path
    hidden = False
    for hop in path:
        if type(hop) is tuple and (near in hop or far in hop):
            has_near, has_far, hidden = has_near or near in hop, has_far or far in hop, True
    if not (has_near and has_far):
        return 2 * (not has_near) + (not has_far)
    return -1 if hidden or crosses(path, (near, far)) else 0


class Crossing:
    """A link as one session sees it, from its near end to its far one."""

    __slots__ = ("far", "link", "near", "prefixes", "uncoded_in")

    def __init__(self, near: int, far: int) -> None:
        self.near = near
        self.far = far
        self.link = (near, far) if near < far else (far, near)
        self.prefixes = 0
        self.uncoded_in: object = None
        """The last edition of the link codes in which it was found to have none."""


class _Known(dict[tuple[int, int], Crossing]):
    def __missing__(self, ends: tuple[int, int]) -> Crossing:
        near, far = ends
        crossing = Crossing(near, far)
        # One tuple serves as both where it can: a full table has 100,000 of these.
        self[crossing.link if near < far else ends] = crossing
        return crossing


class Crossings:
    """One session's links. The RIB keeps their counts as routes come and go."""

    def __init__(self) -> None:
        self.known = _Known()

    def on(self, path: AsPath) -> tuple[Crossing, ...]:
        return tuple(map(self.known.__getitem__, pairwise(trusted_ases(path))))

    def prefixes_on(self, link: Link) -> int:
        """In either direction."""
        ways = self.known.get(link), self.known.get((link[1], link[0]))
        return sum(crossing.prefixes for crossing in ways if crossing)

    def forget_unused(self, crossings: tuple[Crossing, ...]) -> None:
        for crossing in crossings:
            if not crossing.prefixes:
                del self.known[crossing.near, crossing.far]
