"""One router's tags: each with its virtual next hop, its switch entries and its lifetime."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

from supercharger.config import Router
from supercharger.core.dataplane import metadata
from supercharger.core.dataplane.entries import Action, Slot, Table
from supercharger.core.dataplane.state import EntryStatus
from supercharger.core.l2.announcements import GratuitousArps
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.routing.site import Site
from supercharger.core.tags.former import Former, former, resting_note
from supercharger.core.tags.groups import Group
from supercharger.core.tags.layout import GROUP
from supercharger.core.tags.link_codes import Detour
from supercharger.core.tags.space import TagSpace
from supercharger.core.tags.virtual_next_hops import Pool
from supercharger.model.addresses import Address, Mac, format_mac, make_prefix


class Shortage(Exception):
    """Why a tag cannot be had."""


def _real_mac(tag: Mac) -> Shortage:
    return Shortage(f"the tag {format_mac(tag)} is already in use as a MAC on the segment")


@dataclass(eq=False, slots=True)
class Tag:
    mac: Mac
    address: Address
    group: Group
    idle_since: float
    detours: tuple[Detour, ...] = ()
    routes: int = 0
    foreign: bool = False
    """Adopted from a controller with another layout. It stays valid, but gets no new routes."""

    @property
    def meaning(self) -> "TagKey":
        return self.group.hops, self.detours


TagKey: TypeAlias = tuple[tuple[NextHop, ...], tuple[Detour, ...]]


class Tags:
    def __init__(self, site: Site, space: TagSpace, router: Router, number: int) -> None:
        self.router, self.number = router, number
        self.layout, self._groups, self.codes = space
        self._tables, self._adjacencies, self._outbox = site.tables, site.adjacencies, site.outbox
        config = site.config
        self._grace_s = config.timers.tag_grace_s
        self.pool = Pool(
            config.controller.virtual_next_hops,
            config.controller.subnet,
            router.max_virtual_next_hops,
            router.arp_timeout_s,
        )
        self.by_mac: dict[Mac, Tag] = {}
        self._by_meaning: dict[TagKey, Tag] = {}
        self._plain = 0
        self.groups_expected = 0
        """Each backup group may need a tag without detours, so room is kept for this many."""
        self.starved = False
        """Set when a backup group has got no tag for want of virtual next hops."""
        self._gratuitous = GratuitousArps(self.by_mac, self.status, self._outbox)
        self.keep_all_from = float("-inf")
        """No grace time begins before this: the router may hold another controller's routes."""
        self.shunned: Collection[Address] = ()
        """On a standby: those that the primary has not offered, which may be gone or going."""
        self.freed = False
        """Set when something comes free. Whoever was short of it clears this."""

    def get(self, hops: tuple[NextHop, ...], detours: tuple[Detour, ...], now: float) -> Tag | None:
        """The tag for these located hops, with as many of the detours as there is room for.

        None, and a warning, if there is room for no tag at all.
        """
        while detours:
            tag = self._by_meaning.get((hops, detours))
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
            tag = self._by_meaning.get((hops, ())) or self._create(
                hops, (), now, self.pool.free > 0
            )
            if tag.mac in self._adjacencies.claimed:
                raise _real_mac(tag.mac)
        except Shortage as shortage:
            self._warn("tags", f"{shortage}. Some prefixes keep their real next hop", now)
            return None
        return tag

    def _warn(self, topic: str, text: str, now: float) -> None:
        # A standby is always a moment behind the primary, which is no news.
        if not self._tables.following:
            self._outbox.warn_rarely(f"{topic} {self.number}", f"{self.router.name}: {text}.", now)

    @property
    def relieved(self) -> bool:
        return self.freed and self._tables.connected and not self._tables.out_of_reach

    @property
    def stuck(self) -> bool:
        """Whether no virtual next hop will come free unless routes give up their tags."""
        return self.pool.room <= 0 and all(tag.routes for tag in self.by_mac.values())

    def _is_resting(self, hops: tuple[NextHop, ...], detours: tuple[Detour, ...]) -> bool:
        return bool(self.pool.resting and self.pool.resting_for(former(hops, detours)))

    def _has_room_for(self, detour: Detour, addresses: int) -> bool:
        """Tags go to routes as they come, so room is kept for the groups and the bigger links."""
        spare = addresses - max(self.groups_expected - self._plain, 0)
        return spare > 0 and spare > self.codes.tags_owed(detour.code)

    def status(self, tag: Tag) -> EntryStatus:
        """Whether the switch can carry a packet with this tag all the way."""
        if self._tables.following and not tag.routes and tag.address in self.shunned:
            return EntryStatus.PENDING
        return self._tables.status(self.slots(tag))

    def hops(self) -> Iterator[NextHop]:
        """The next hops that the tags in use can lead to, most of them more than once."""
        for tag in self.by_mac.values():
            if tag.routes:
                yield from tag.group.hops
                yield from (detour.hop for detour in tag.detours)

    def slots(self, tag: Tag) -> list[Slot]:
        hops = *tag.group.hops, *(detour.hop for detour in tag.detours)
        return [*self._slots(tag), tag.group.slot, *(hop.slot for hop in hops)]

    def _create(
        self, hops: tuple[NextHop, ...], detours: tuple[Detour, ...], now: float, fresh: bool
    ) -> Tag:
        """Unless it may have a `fresh` address, it can have only the one that it had before."""
        if self._tables.following:
            raise Shortage("the primary has not made a tag")
        # Until a switch has been read, we do not know which addresses are free.
        if not self._tables.connected or self._tables.out_of_reach:
            self.freed = True
            raise Shortage("a switch is not connected")
        if not (fresh or (self.pool.room > 0 and self._is_resting(hops, detours))):
            raise self._none_left(detours)
        group = self._groups.hold(hops)
        if group is None:
            raise Shortage("no backup group is left; raise tags.group_bits")
        held = tuple(detour for detour in detours if self.codes.hold(detour, group))
        mac = self.pack(group, held)
        taken = mac in self._adjacencies.ports or mac in self.by_mac
        allowed = held == detours and (fresh or mac in self.pool.resting)
        lease = self.pool.take(mac) if allowed and not taken else None
        if lease is None:
            self._release(group, held)
            if taken:
                raise _real_mac(mac)
            # One of its numbers has gone to another meaning.
            self.pool.forget(former(hops, detours))
            raise self._none_left(detours)
        tag = Tag(mac, lease.address, group, now, detours)
        self.install(tag)
        if lease.reused:
            self._gratuitous.add(tag)
        return tag

    def _none_left(self, detours: tuple[Detour, ...]) -> Shortage:
        self.starved |= not detours
        return Shortage(f"all {self.pool.limit} virtual next hops are taken")

    def pack(self, group: Group, detours: tuple[Detour, ...]) -> Mac:
        return self.layout.pack({GROUP: group.id, **self.codes.fields(detours, group)})

    def _release(self, group: Group, detours: tuple[Detour, ...]) -> None:
        for detour in detours:
            self.codes.release(detour, group)
        self._groups.release(group)

    def install(self, tag: Tag) -> None:
        """Put a tag in the switch. Its group, detours and address must be held for it."""
        self.by_mac[tag.mac] = tag
        if not tag.foreign:
            self._by_meaning[tag.meaning] = tag
            self._plain += not tag.detours
        detours = [[d.depth, *d.code.link, d.hop.number] for d in tag.detours]
        widths = [] if tag.foreign else list(self.layout.widths.values())
        admit, answer = self._slots(tag)
        self._tables.put(
            *admit, Action("admit", (tag.group.id,), metadata.write(widths=widths, detours=detours))
        )
        self._tables.put(*answer, Action("answer_with", (tag.mac,)))
        self._adjacencies.reserve(tag.mac)

    def _slots(self, tag: Tag) -> tuple[Slot, Slot]:
        return (Table.TAG, (self.number, tag.mac)), self._arp_slot(tag.address)

    def _arp_slot(self, address: Address) -> Slot:
        return Table.ARP_RESPONDER, (self.number, make_prefix(address, 32))

    def expire(self, now: float) -> None:
        """Remove the tags that no route has had for the grace time."""
        self.wake(now)
        for tag in list(self.by_mac.values()):
            if not tag.routes and now - max(tag.idle_since, self.keep_all_from) >= self._grace_s:
                self.remove(tag, now)

    def fading(self, now: float) -> list[Address]:
        """The virtual next hops whose grace time is half over."""
        idle = (tag for tag in self.by_mac.values() if not tag.routes)
        return [tag.address for tag in idle if now - tag.idle_since >= self._grace_s / 2]

    def keep(self, addresses: Collection[Address], now: float) -> None:
        """The standby has given the router these virtual next hops."""
        for tag in self.by_mac.values():
            if tag.address in addresses:
                tag.idle_since = now

    def wake(self, now: float) -> None:
        for address in self.pool.wake(now):
            self._tables.remove(*self._arp_slot(address))
            self.freed = True

    def remove(self, tag: Tag, now: float) -> None:
        del self.by_mac[tag.mac]
        if not tag.foreign:
            del self._by_meaning[tag.meaning]
            self._plain -= not tag.detours
        self._tables.remove(*self._slots(tag)[0])
        self._adjacencies.unreserve(tag.mac)
        self._release(tag.group, tag.detours)
        self.rest(tag.address, tag.mac, now, None if tag.foreign else former(*tag.meaning))
        self.freed = True

    def rest(self, address: Address, mac: Mac, now: float, meant: Former | None = None) -> None:
        self.pool.give_back(address, mac, now, meant)
        # The entry answers nobody. It tells a later controller that the address is resting.
        self._tables.put(*self._arp_slot(address), Action("in_pool", (), resting_note(mac, meant)))

    def announce(self, now: float) -> None:
        self._gratuitous.send_next([self.router.port], now)
