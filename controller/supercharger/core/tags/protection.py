"""The part of a tag that is the same for every router: its backup group and its detours."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection
from typing import TypeAlias
from weakref import WeakValueDictionary

from supercharger.core.dataplane.entries import Action, Slot
from supercharger.core.dataplane.metadata import StoredDetour, TagMetadata
from supercharger.core.routing.as_links import Link
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.routing.site import Site
from supercharger.core.tags.groups import Group, Groups
from supercharger.core.tags.layout import GROUP, Form
from supercharger.core.tags.link_codes import Codes, Detour, backup_field, link_field
from supercharger.model.addresses import Address, Mac, family_of

Former: TypeAlias = tuple[tuple[Address, ...], tuple[StoredDetour, ...], int]
"""What a tag said, in terms that outlive it, so that the same can get the same MAC again."""


def former(hops: tuple[NextHop, ...], detours: tuple[Detour, ...], announcers: int = 0) -> Former:
    links = tuple([(depth, *code.link, hop.address) for depth, code, hop in detours])
    return tuple([hop.address for hop in hops]), links, announcers


class Protection:
    __slots__ = (
        "__weakref__",
        "admits",
        "detours",
        "family",
        "fields",
        "group",
        "hops",
        "metadata",
        "plain",
        "tags",
    )

    def __init__(
        self, hops: tuple[NextHop, ...], detours: tuple[Detour, ...], plain: Protection | None
    ):
        self.hops = hops
        self.detours = detours
        self.family = family_of(hops[0].address)
        self.plain = plain
        """The same without its detours, if it has any."""
        self.tags = 0
        # These three are set for as long as it has tags.
        self.group: Group
        self.fields = 0
        self.metadata = b""
        self.admits: dict[int, Action] = {}
        """By their announcers' bits, the entries of its tags that are indexes. Many are equal."""

    @property
    def slots(self) -> list[Slot]:
        hops = *self.hops, *(detour.hop for detour in self.detours)
        return [self.group.slot, *(hop.slot for hop in hops)]


TagKey: TypeAlias = tuple[Protection, int]
"""What a tag says: a protection, and at an exchange which targets announce the prefix."""


class TagSpace:
    """What all routers' tags share."""

    def __init__(self, site: Site, form: Form, widths: list[int] | None = None) -> None:
        """`widths` are the layout's, if each tag's entry is to name them."""
        self.site, self.form, self.layout, self.widths = site, form, form.links, widths
        self.groups = Groups(site.tables, site.hops, (1 << form.group_bits) - 1)
        self.codes = Codes(form.swift, site.hops, rules_see_groups=not form.indexed)
        self.sharing: dict[int, list[Collection[Mac]]] = defaultdict(list)
        """By router: the tags of each of its families, which share the entries of `tag`."""
        self._known: WeakValueDictionary[object, Protection] = WeakValueDictionary()

    def protection(self, hops: tuple[NextHop, ...], detours: tuple[Detour, ...] = ()) -> Protection:
        protection = self._known.get((hops, detours))
        if protection is None:
            plain = self.protection(hops) if detours else None
            protection = self._known[hops, detours] = Protection(hops, detours, plain)
        return protection

    def hold(self, protection: Protection) -> bool:
        """Keep its group and detours for one more tag. False if numbers have run out."""
        if protection.tags:
            protection.group.tags += 1
        elif not self._install(protection):
            return False
        protection.tags += 1
        for detour in protection.detours:
            detour.code.tags += 1
        return True

    def release(self, protection: Protection) -> None:
        protection.tags -= 1
        for detour in protection.detours:
            detour.code.tags -= 1
        self._let_go(protection.group, () if protection.tags else protection.detours)

    def _install(self, protection: Protection) -> bool:
        codes, detours = self.codes, protection.detours
        # A protection can outlive one of its codes, whose number may mean another link by now.
        if any(codes.carried.get(code.link) is not code for _, code, _ in detours):
            return False
        group = self.groups.hold(protection.hops)
        if group is None:
            return False
        held = tuple(detour for detour in detours if codes.hold(detour, group))
        if held != detours:
            self._let_go(group, held)
            return False
        protection.group = group
        self._pack(protection)
        stored = [(depth, *code.link, hop.number) for depth, code, hop in held]
        protection.metadata = TagMetadata(widths=self.widths, detours=stored).encode()
        return True

    def renumber(self, link: Link) -> set[Protection]:
        """The link's backups have new numbers. Returns the protections whose tags must follow."""
        held = (each for each in self._known.values() if each.tags)
        across = {each for each in held if any(code.link == link for _, code, _ in each.detours)}
        for protection in across:
            self._pack(protection)
        return across

    def remember(self, mac: Mac, meant: Former) -> None:
        """Keep the numbers in an earlier controller's tag for what it said, if they are free."""
        fields, (hops, detours, _) = self.layout.unpack(mac), meant
        self.groups.ids.remember(fields[GROUP], hops)
        for depth, one, other, backup in detours:
            numbers = fields.get(link_field(depth), 0), fields.get(backup_field(depth), 0)
            self.codes.remember((one, other), backup, *numbers)

    def _pack(self, protection: Protection) -> None:
        fields = {} if self.form.indexed else {GROUP: protection.group.id}
        fields |= self.codes.fields(protection.detours, protection.group)
        protection.fields, protection.admits = self.layout.pack(fields), {}

    def _let_go(self, group: Group, detours: tuple[Detour, ...]) -> None:
        for detour in detours:
            self.codes.release(detour, group)
        self.groups.release(group)
