"""A router's tags. Each is made when a route needs it, and lives while it counts any routes."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TypeAlias

from supercharger.config import Router
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Action
from supercharger.core.dataplane.metadata import TagMetadata
from supercharger.core.dataplane.state import EntryStatus
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.tags.layout import GROUP
from supercharger.core.tags.link_codes import Detour
from supercharger.core.tags.protection import Protection, TagSpace, former
from supercharger.core.tags.table import Tag, Tags
from supercharger.model.addresses import Mac, family_of, format_mac

HopsAndDetours: TypeAlias = tuple[tuple[NextHop, ...], tuple[Detour, ...]]


class Shortage(Exception):
    """Why a tag cannot be had."""


def _real_mac(tag: Mac) -> Shortage:
    return Shortage(f"the tag {format_mac(tag)} is already in use as a MAC on the segment")


class RouterTags(Tags):
    def __init__(self, space: TagSpace, router: Router, number: int) -> None:
        super().__init__(space, number, router, [router.port], family_of(router.address))
        self.router = space.site.neighbours[router.address]
        self._by_key: dict[HopsAndDetours, Tag] = {}
        self._plain = self._groups_expected = 0
        self.starved = False
        """A backup group has got no tag for want of virtual next hops."""
        self._freed = False

    def get(self, hops: tuple[NextHop, ...], detours: tuple[Detour, ...], now: float) -> Tag | None:
        """The tag for these located hops, with as many of the detours as there is room for.

        None, and a warning, if there is room for no tag at all.
        """
        while detours:
            tag = self._by_key.get((hops, detours))
            if tag and tag.mac not in self._adjacencies.claimed:
                return tag
            least = min(detours, key=lambda detour: (detour.code.prefixes, -detour.depth))
            if tag is None:
                fresh = self._has_room_for(least, self.pool.free)
                if fresh or (
                    self._is_resting(hops, detours) and self._has_room_for(least, self.pool.room)
                ):
                    with suppress(Shortage):
                        return self._create(hops, detours, now, fresh)
            self._warn("detours", "tags are short, so Swift leaves out some AS links", now)
            detours = tuple(detour for detour in detours if detour is not least)
        if len(hops) < 2:
            return None
        try:
            tag = self._by_key.get((hops, ())) or self._create(hops, (), now, self.pool.free > 0)
            if tag.mac in self._adjacencies.claimed:
                raise _real_mac(tag.mac)
        except Shortage as shortage:
            self._warn("tags", f"{shortage}. Some prefixes keep their real next hop", now)
            return None
        return tag

    def _warn(self, topic: str, text: str, now: float) -> None:
        # A standby is always a moment behind the primary, which is no news.
        if not self._ha.standby:
            self._outbox.warn_rarely(
                f"{topic} {self.router.address}", f"{self.router.label}: {text}.", now
            )

    def take_relief(self) -> bool:
        """Whether something has come free for new tags since this last said so."""
        relieved = self._freed and self._tables.connected and not self._tables.out_of_reach
        self._freed &= not relieved
        return relieved

    def expect_groups(self, groups: int) -> bool:
        """Keep room for a tag without detours for each of so many backup groups.

        False if one has gone without, and nothing will come free unless routes give up their tags.
        """
        self._groups_expected = groups
        starved, full = self.starved, self.pool.room <= 0
        stuck = full and all(tag.routes for tag in self.by_mac.values())
        self.starved &= full and not stuck
        return not (starved and stuck)

    def _is_resting(self, hops: tuple[NextHop, ...], detours: tuple[Detour, ...]) -> bool:
        return bool(self.pool.resting and self.pool.resting_for(former(hops, detours)))

    def _has_room_for(self, detour: Detour, addresses: int) -> bool:
        """Tags go to routes as they come, so room is kept for the groups and the bigger links."""
        spare = addresses - max(self._groups_expected - self._plain, 0)
        return spare > 0 and spare > self.codes.tags_owed(detour.code)

    def status(self, tag: Tag) -> EntryStatus:
        if self._ha.standby and not tag.routes and tag.address in self._ha.unoffered[self.number]:
            return EntryStatus.PENDING
        return super().status(tag)

    def hops(self) -> Iterator[NextHop]:
        """The next hops that the tags in use can lead to, most of them more than once."""
        for tag in self.by_mac.values():
            if tag.routes:
                yield from tag.protection.hops
                yield from (detour.hop for detour in tag.protection.detours)

    def _create(
        self, hops: tuple[NextHop, ...], detours: tuple[Detour, ...], now: float, fresh: bool
    ) -> Tag:
        """Unless it may have a `fresh` address, it can have only the one that it had before."""
        if self._ha.standby:
            raise Shortage("the primary has not made a tag")
        # Until a switch has been read, we do not know which addresses are free.
        if not self._tables.connected or self._tables.out_of_reach:
            self._freed = True
            raise Shortage("a switch is not connected")
        if not (fresh or (self.pool.room > 0 and self._is_resting(hops, detours))):
            raise self._none_left(detours)
        protection = self._space.protection(hops, detours)
        if not self._space.hold(protection):
            raise Shortage("no backup group is left; raise tags.group_bits")
        mac = protection.fields
        tag = self._lease(mac, protection, 0, now) if fresh or mac in self.pool.resting else None
        if tag is None:
            self._space.release(protection)
            if mac in self._adjacencies.ports or mac in self.by_mac:
                raise _real_mac(mac)
            # One of its numbers has gone to another tag.
            self.pool.forget(former(hops, detours))
            raise self._none_left(detours)
        self._install(tag)
        return tag

    def _none_left(self, detours: tuple[Detour, ...]) -> Shortage:
        self.starved |= not detours
        return Shortage(f"all {self.pool.limit} virtual next hops are taken")

    def _install(self, tag: Tag) -> None:
        metadata = tag.protection.metadata
        if tag.foreign:
            metadata = TagMetadata(widths=[], detours=[]).encode()
        else:
            self._by_key[tag.protection.hops, tag.detours] = tag
            self._plain += not tag.detours
        self._put(tag, schema.tag.admit(tag.group.id, metadata))
        self._adjacencies.reserve(tag.mac)

    def adopt(self, tag: Tag, admit: Action, read: Callable[[int], Protection]) -> None:
        try:
            tag.protection = read(tag.mac)
        except ValueError:
            tag.foreign = tag.mac != self.layout.pack({GROUP: schema.tag.group_of(admit)})
        self._space.hold(tag.protection)
        self._install(tag)

    def remove(self, tag: Tag, now: float) -> None:
        if not tag.foreign:
            del self._by_key[tag.protection.hops, tag.detours]
            self._plain -= not tag.detours
        self._adjacencies.unreserve(tag.mac)
        super().remove(tag, now)
        self._freed = True

    def expire(self, now: float) -> None:
        """Remove the tags that no route has had for the grace time."""
        self._freed |= self.wake(now)
        kept_until = self._ha.tags_kept_until[self.number]
        for tag in list(self.by_mac.values()):
            if not tag.routes and now - max(tag.idle_since, kept_until) >= self._grace_s:
                self.remove(tag, now)

    @property
    def outlasts_s(self) -> float:
        return self.router.settings.hold_time_s + self.router.settings.graceful_restart_s
