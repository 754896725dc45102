"""Takes over what an earlier controller left in the switch: a warm restart.

The routers still have that controller's virtual next hops in their FIBs and its tags in their ARP
tables, so each must go on saying the same. What cannot be understood is left out, and so removed.
"""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from supercharger.config.exchange import BLACKHOLE_MAC
from supercharger.core.dataplane import metadata, schema
from supercharger.core.dataplane.entries import Action, Found, Table
from supercharger.core.dataplane.families import tables_of
from supercharger.core.dataplane.reconciler import UNAUDITED
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.tags.groups import Group
from supercharger.core.tags.link_codes import Detour, backup_field, link_field
from supercharger.core.tags.protection import Protection, TagSpace
from supercharger.core.tags.table import Tag, Tags
from supercharger.errors import RunError
from supercharger.model.addresses import Address, Family, first_address, prefix_length
from supercharger.model.events import ArpSeen


def check_version(found: Found) -> None:
    for table in found.keys() - UNAUDITED:
        for action in found[table].values():
            if (version := metadata.version(action.metadata)) > metadata.VERSION:
                raise RunError(
                    f"the switch holds entries in format {version}, and this controller knows "
                    f"only up to {metadata.VERSION}. The switch is left as it is: "
                    "run a newer release."
                )


class Adoption:
    def __init__(self, found: Found, space: TagSpace, static_hops: bool = False) -> None:
        """With `static_hops` the config has every next hop, and the tags outlive one that left."""
        self._found, self._site, self._space = found, space.site, space
        self._static_hops = static_hops
        # Each of these is held once, to keep it while the others are adopted.
        self._hops: dict[int, NextHop] = {}
        self._groups: dict[int, Group] = {}
        self._protections: dict[tuple[int, bytes], Protection] = {}

    def run(self, everyone: Iterable[Tags], now: float) -> None:
        for hop_key, action in schema.next_hop.entries(self._found):
            self._hop(hop_key.next_hop, action)
        for group_key, action in schema.backup_group.entries(self._found):
            with suppress(ValueError):
                self._group(group_key.group, action)
        owners = {(tags.number, tags.family): tags for tags in everyone}
        for family in Family:
            for key, action in tables_of(family).responder.entries(self._found):
                tags = owners.get((key.router, family))
                if tags and prefix_length(key.target) == family.bits:
                    self._address(tags, first_address(key.target), action, now)
        for protection in self._protections.values():
            self._space.release(protection)
        for group in self._groups.values():
            self._space.groups.release(group)
        for hop in self._hops.values():
            self._site.hops.release(hop)
        self._site.adjacencies.adopt(self._found[Table.BRIDGE])

    def _hop(self, number: int, action: Action) -> None:
        hops, adjacencies = self._site.hops, self._site.adjacencies
        stored = metadata.AddressMetadata.decode(action.metadata)
        if stored and not self._static_hops:
            place = schema.next_hop.mac_of(action), schema.next_hop.port_of(action)
            adjacencies.adopt_address(ArpSeen(stored.address, *place))
        if stored and stored.address in (
            hops.by_address if self._static_hops else adjacencies.macs
        ):
            hop = hops.get(stored.address)
            if hop.number == number or not (hop.number or hops.has_number(number)):
                hops.hold(hop, number)
                self._hops[number] = hop

    def _known(self, number: int) -> bool:
        if not (number in self._hops or self._static_hops):
            raise ValueError(f"next hop {number} has not been adopted")
        return number in self._hops

    def _group(self, number: int, action: Action) -> None:
        groups, stored = self._space.groups, metadata.GroupMetadata.decode(action.metadata)
        hops = tuple(self._hops[n] for n in stored.hops if self._known(n)) if stored else ()
        if self._static_hops and hops in groups.by_hops:
            self._groups[number] = groups.by_hops[hops]
            self._groups[number].tags += 1
        elif hops:
            to = schema.backup_group.next_hop_of(action)
            active = self._hops[to] if self._known(to) else hops[0]
            self._groups[number] = groups.adopt(number, hops, active)

    def _address(self, tags: Tags, address: Address, answer: Action, now: float) -> None:
        resting = metadata.RestingMetadata.decode(answer.metadata) if answer.metadata else None
        mac = resting.was if resting else tables_of(tags.family).responder.tag_of(answer)
        if mac is None or mac == BLACKHOLE_MAC or address in tags.pool.taken:
            return
        tags.pool.adopt(address)
        admit = None if resting else schema.tag.get(self._found, router=tags.number, tag=mac)
        group = self._groups.get(schema.tag.group_of(admit)) if admit else None
        if admit and group and mac not in tags.by_mac:
            # What cannot be read still leads to its backup group, until its routes are replaced.
            tag = Tag(mac, address, self._space.protection(group.hops), 0, now, now)
            tags.adopt(tag, admit, partial(self._protection, group, admit.metadata))
            return
        in_mac = tags.readable and not self._space.form.indexed
        meant = resting.meant if resting and in_mac else None
        tags.rest(address, mac, now, meant)
        if meant:
            self._space.remember(mac, meant)

    def _protection(self, group: Group, stored: bytes, links: int) -> Protection:
        if (group.id, stored) in self._protections:
            return self._protections[group.id, stored]
        space, facts = self._space, metadata.TagMetadata.decode(stored)
        fields = space.layout.unpack(links)
        ours = facts and facts.widths == space.widths
        if not (facts and ours and all(link_field(d) in fields for d, *_ in facts.detours)):
            raise ValueError("the tag's fields are not where our layout has them")
        detours = []
        try:
            for depth, one, other, hop in [each for each in facts.detours if self._known(each[3])]:
                code = space.codes.adopt((one, other), fields[link_field(depth)])
                detour = Detour(depth, code, self._hops[hop])
                if space.codes.hold(detour, group, fields[backup_field(depth)]):
                    detours.append(detour)
            protection = space.protection(group.hops, tuple(detours))
            space.hold(protection)
        finally:
            # They were held only to give them the numbers that they had.
            for detour in detours:
                space.codes.release(detour, group)
        return self._protections.setdefault((group.id, stored), protection)
