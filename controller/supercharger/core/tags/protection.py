"""The part of a tag that is the same for every participant: its backup group and its detours."""

from __future__ import annotations

from typing import TypeAlias
from weakref import WeakValueDictionary

from supercharger.core.dataplane import metadata
from supercharger.core.dataplane.entries import Slot
from supercharger.core.exchange.tag_form import Form
from supercharger.core.routing.as_links import Link
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.tags.groups import Group, Groups
from supercharger.core.tags.layout import GROUP
from supercharger.core.tags.link_codes import Codes, Detour


class Protection:
    __slots__ = ("__weakref__", "detours", "fields", "group", "hops", "note", "plain", "tags")

    def __init__(
        self, hops: tuple[NextHop, ...], detours: tuple[Detour, ...], plain: Protection | None
    ):
        self.hops = hops
        self.detours = detours
        self.plain = plain
        """The same without its detours, if it has any."""
        self.tags = 0
        # These three are set for as long as it has tags.
        self.group: Group
        self.fields = 0
        self.note = b""

    @property
    def slots(self) -> list[Slot]:
        hops = *self.hops, *(detour.hop for detour in self.detours)
        return [self.group.slot, *(hop.slot for hop in hops)]


TagKey: TypeAlias = tuple[Protection, int]
"""What a tag says: a way, and which of its participant's targets announce the prefix."""


class Protections:
    def __init__(self, form: Form, groups: Groups, codes: Codes) -> None:
        self._form = form
        self._groups = groups
        self._codes = codes
        self._known: WeakValueDictionary[object, Protection] = WeakValueDictionary()

    def get(self, hops: tuple[NextHop, ...], detours: tuple[Detour, ...] = ()) -> Protection:
        way = self._known.get((hops, detours))
        if way is None:
            plain = self.get(hops) if detours else None
            way = self._known[hops, detours] = Protection(hops, detours, plain)
        return way

    def hold(self, way: Protection) -> bool:
        """Keep a way in the switch for one more tag. False if numbers have run out."""
        if not way.tags and not self._install(way):
            return False
        way.tags += 1
        return True

    def release(self, way: Protection) -> None:
        way.tags -= 1
        if not way.tags:
            self._let_go(way.group, way.detours)

    def _install(self, way: Protection) -> bool:
        codes = self._codes
        # A way can outlive one of its codes, whose number may mean another link by now.
        if any(codes.carried.get(code.link) is not code for _, code, _ in way.detours):
            return False
        group = self._groups.hold(way.hops)
        if group is None:
            return False
        held = tuple(detour for detour in way.detours if codes.hold(detour, group))
        if held != way.detours:
            self._let_go(group, held)
            return False
        way.group = group
        self._pack(way)
        way.note = metadata.write(detours=[[d.depth, *d.code.link, d.hop.number] for d in held])
        return True

    def renumber(self, link: Link) -> set[Protection]:
        """The link's backups have new numbers. Returns the ways whose tags must follow."""
        held = (way for way in self._known.values() if way.tags)
        ways = {way for way in held if any(code.link == link for _, code, _ in way.detours)}
        for way in ways:
            self._pack(way)
        return ways

    def _pack(self, way: Protection) -> None:
        fields = {} if self._form.indexed else {GROUP: way.group.id}
        way.fields = self._form.links.pack(fields | self._codes.fields(way.detours, way.group))

    def _let_go(self, group: Group, detours: tuple[Detour, ...]) -> None:
        for detour in detours:
            self._codes.release(detour, group)
        self._groups.release(group)
