"""Link codes, and the detours that tags carry under them."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import NamedTuple

from supercharger.config.swift import SwiftConfig
from supercharger.core.dataplane.ids import IdAllocator
from supercharger.core.routing.adj_rib_in import Route
from supercharger.core.routing.as_links import Link, distance_from
from supercharger.core.routing.decision import best
from supercharger.core.routing.next_hops import NextHop, NextHops
from supercharger.core.tags.groups import Group
from supercharger.model.addresses import Address

_new = tuple.__new__
"""Makes a named tuple in half the time that its class takes."""


def link_field(depth: int) -> str:
    return f"link{depth}"


def backup_field(depth: int) -> str:
    return f"backup{depth}"


def tag_fields(settings: SwiftConfig) -> dict[str, int]:
    fields = {}
    for depth in range(1, settings.depth + 1) if settings.enabled else ():
        fields[link_field(depth)] = settings.link_bits
        fields[backup_field(depth)] = settings.backup_bits
    return fields


class Lane(NamedTuple):
    """What a backup's number stands for, on one link."""

    backup: NextHop
    primary: NextHop | None
    """Only where a rule cannot see a tag's group, and so has no other way to tell the primary."""

    @property
    def addresses(self) -> tuple[Address, Address | None]:
        return self.backup.address, self.primary.address if self.primary else None


class Use(NamedTuple):
    """The finest that a rule for one link can tell tags apart."""

    depth: int
    lane: Lane
    primary: NextHop
    group: int | None


class Code:
    """A link's number, the same at every depth. Its backups are numbered for this link alone,
    so a few bits serve any number of peers."""

    def __init__(self, link: Link, number: int, backup_numbers: IdAllocator) -> None:
        self.link = link
        self.number = number
        self.prefixes = 0
        self.tags = self.tags_expected = 0
        self.low_since: float | None = None
        self.backups: dict[Lane, int] = {}
        self.backup_numbers = backup_numbers
        self.uses: Counter[Use] = Counter()
        """The protections of each that have a valid tag."""
        self.lane_uses: Counter[Lane] = Counter()

    def fields(self, depth: int, lane: Lane) -> dict[str, int]:
        return {link_field(depth): self.number, backup_field(depth): self.backups[lane]}


class Detour(NamedTuple):
    """If this link, at this depth of the best path, fails: go by this next hop."""

    depth: int
    code: Code
    hop: NextHop


class Codes:
    def __init__(
        self, settings: SwiftConfig, hops: NextHops, rules_see_groups: bool = True
    ) -> None:
        self._settings, self._depth = settings, settings.depth
        self._most_lanes = (1 << settings.backup_bits) - 1
        self._rules_see_groups = rules_see_groups
        self._hops = hops
        self._numbers = IdAllocator((1 << settings.link_bits) - 1)
        self._backup_numbers: dict[int, tuple[Link, IdAllocator]] = {}
        """For each code, those of the link that had it last."""
        self.active: dict[Link, Code] = {}
        """The codes that new tags get."""
        self._edition = object()
        """Replaced when `active` gains a link. Most have no code, and this saves looking."""
        self.carried: dict[Link, Code] = {}
        """Those, and retired ones that a valid tag still carries."""
        self.on_change: Callable[[Link], None] = lambda link: None
        """Called when the set of a link's detours changes."""

    def detours(self, primary: Route, routes: list[Route]) -> tuple[Detour, ...]:
        """For each coded link on the primary's path, the best route that stays clearest of it."""
        edition, depth = self._edition, 0
        found: tuple[Detour, ...] = ()
        for crossing in primary.crossings if len(routes) > 1 else ():
            depth += 1
            if crossing.uncoded_in is edition:
                continue
            if depth > self._depth:
                break
            code = self.active.get(crossing.link)
            if code is None:
                crossing.uncoded_in = edition
                continue
            near, far, winner, tied, clearest = crossing.near, crossing.far, None, None, 0
            for route in routes:
                hop = route.hop
                if hop is primary.hop or route.session.neighbour.drained:
                    continue
                path = route.attributes.as_path
                # A path that is all links has no AS_SET, and most of those lack the near end.
                if len(route.crossings) == len(path) - 1 and near not in path:
                    distance = 2 if far in path else 3
                else:
                    distance = distance_from(path, near, far)
                if distance < clearest or not self._hops.located(hop):
                    continue
                full = len(code.backups) >= self._most_lanes and not code.backup_numbers.free
                if full and self._lane(hop, primary.hop) not in code.backups:
                    continue
                if winner is None or distance > clearest:
                    winner, tied, clearest = route, None, distance
                else:
                    tied = [*(tied or [winner]), route]
            if winner:
                found += (_new(Detour, (depth, code, (best(tied) if tied else winner).hop)),)
        return found

    def _lane(self, backup: NextHop, primary: NextHop) -> Lane:
        return Lane(backup, None if self._rules_see_groups else primary)

    def _use(self, detour: Detour, group: Group) -> Use:
        primary, seen = group.hops[0], group.id if self._rules_see_groups else None
        return Use(detour.depth, self._lane(detour.hop, primary), primary, seen)

    def fields(self, detours: tuple[Detour, ...], group: Group) -> dict[str, int]:
        """The values that these held detours have in a tag of this group."""
        fields: dict[str, int] = {}
        for depth, code, hop in detours:
            fields |= code.fields(depth, self._lane(hop, group.hops[0]))
        return fields

    def hold(self, detour: Detour, group: Group, backup_number: int | None = None) -> bool:
        """For one more protection. Adopted lanes to one backup may share their number."""
        code, use = detour.code, self._use(detour, group)
        if use.lane not in code.backups:
            if not (backup_number or code.backup_numbers.free) or not self._hops.hold(detour.hop):
                return False
            number = backup_number or code.backup_numbers.take(use.lane.addresses)
            assert number is not None
            code.backup_numbers.claim(number)
            code.backups[use.lane] = number
        code.lane_uses[use.lane] += 1
        code.uses[use] += 1
        if code.uses[use] == 1:
            self.on_change(code.link)
        return True

    def release(self, detour: Detour, group: Group) -> None:
        code, use = detour.code, self._use(detour, group)
        code.lane_uses[use.lane] -= 1
        code.uses[use] -= 1
        if code.uses[use]:
            return
        del code.uses[use]
        self.on_change(code.link)
        if not code.lane_uses[use.lane]:
            del code.lane_uses[use.lane]
            number = code.backups.pop(use.lane)
            if number not in code.backups.values():
                code.backup_numbers.give_back(number, use.lane.addresses)
            self._hops.release(detour.hop)
        self._free_if_unused(code)

    def separate(self, link: Link) -> bool:
        """Give numbers of their own to the lanes that were adopted with one between them."""
        code = self.carried.get(link)
        if code is None:
            return False
        lanes = Counter(code.backups.values())
        sharing = [lane for lane, number in code.backups.items() if lanes[number] > 1]
        if not sharing or len(sharing) > code.backup_numbers.free:
            return False
        shared = {code.backups[lane] for lane in sharing}
        for lane in sharing:
            code.backups[lane] = code.backup_numbers.take() or 0
        for number in shared:
            code.backup_numbers.give_back(number)
        self.on_change(link)
        return True

    def adopt(self, link: Link, number: int) -> Code:
        """The code that an earlier controller gave this link. It displaces any that we gave out
        before the switch had been read, since no tag can carry those."""
        for code in list(self.carried.values()):
            if (code.link == link) != (code.number == number):
                if code.uses:
                    raise ValueError(f"link code {number} stands for two links")
                self.active.pop(code.link, None)
                self._free_if_unused(code)
        if link not in self.carried:
            self._numbers.claim(number)
            self.carried[link] = self.active[link] = Code(link, number, self._backups(link, number))
            self._edition = object()
        return self.carried[link]

    def remember(self, link: Link, backup: Address, number: int, backup_number: int) -> None:
        """An earlier controller had these numbers in a tag that is gone."""
        self._numbers.remember(number, link)
        if self._backup_numbers.get(number, (link,))[0] == link:
            self._backups(link, number).remember(backup_number, (backup, None))

    def _backups(self, link: Link, number: int) -> IdAllocator:
        if self._backup_numbers.get(number, (None,))[0] != link:
            self._backup_numbers[number] = link, IdAllocator((1 << self._settings.backup_bits) - 1)
        return self._backup_numbers[number][1]

    def follow(self, active: Mapping[Link, int]) -> None:
        """Use the codes that the primary uses, with its counts."""
        self.active = {k: code for k, code in self.carried.items() if k in active and code.uses}
        self._edition = object()
        for link, code in list(self.carried.items()):
            code.prefixes = active.get(link, 0)
            self._free_if_unused(code)

    def tags_owed(self, code: Code) -> int:
        """The tags that bigger links than this one will still ask for."""
        bigger = (other for other in self.active.values() if other.prefixes > code.prefixes)
        return sum(max(other.tags_expected - other.tags, 0) for other in bigger)

    def activate(self, link: Link, prefixes: int) -> bool:
        if link not in self.carried:
            number = self._numbers.take(link)
            if number is None:
                return False
            self.carried[link] = Code(link, number, self._backups(link, number))
        code = self.active[link] = self.carried[link]
        code.prefixes, code.low_since, self._edition = prefixes, None, object()
        return True

    def retire(self, code: Code) -> None:
        del self.active[code.link]
        self._free_if_unused(code)

    def _free_if_unused(self, code: Code) -> None:
        if not code.uses and code.link not in self.active:
            del self.carried[code.link]
            self._numbers.give_back(code.number, code.link)
