"""Takes over an earlier controller's tags at an exchange, each with the meaning that it had."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from supercharger.core.dataplane import metadata
from supercharger.core.dataplane.entries import Action, Table
from supercharger.core.exchange.tag_form import INDEX
from supercharger.core.exchange.tag_review import ParticipantTags, Parts, Tag
from supercharger.core.routing.next_hops import NextHop, NextHops
from supercharger.core.tags import adoption
from supercharger.core.tags.adoption import Found
from supercharger.core.tags.former import meant_in
from supercharger.core.tags.groups import Group, Groups
from supercharger.core.tags.link_codes import Codes, Detour, backup_field, link_field
from supercharger.core.tags.protection import Protection
from supercharger.model.addresses import Mac, first_address, format_address, prefix_length

_NOT_OURS = ValueError, LookupError, TypeError


class Adoption:
    def __init__(self, found: Found, parts: Parts, hops: NextHops, groups: Groups, codes: Codes):
        self._found = found
        self._parts = parts
        self._all_hops = hops
        self._all_groups = groups
        self._codes = codes
        self._hops: dict[int, NextHop] = {}
        self._groups: dict[int, Group] = {}
        self._ways: dict[tuple[int, bytes], Protection] = {}

    def run(self, everyone: Iterable[ParticipantTags], now: float) -> None:
        found = self._found
        for hop in self._all_hops.by_address.values():
            with suppress(*_NOT_OURS):
                note = metadata.read(found[Table.NEXT_HOP][hop.number,].note)
                if note["address"] == format_address(hop.address):
                    self._hops[hop.number] = hop
        for (number,), action in found[Table.BACKUP_GROUP].items():
            with suppress(*_NOT_OURS):
                self._group(number, action)
        by_number = {tags.participant.number: tags for tags in everyone if not self._is_new(tags)}
        readable = {number for number, tags in by_number.items() if self._supersets(tags)}
        for (number, target), action in found[Table.ARP_RESPONDER].items():
            if number in by_number and prefix_length(target) == 32:
                with suppress(*_NOT_OURS):
                    tags = by_number[number]
                    self._address(tags, first_address(target), action, number in readable, now)
        # Each was held once so far, to keep it while the others were adopted.
        for way in self._ways.values():
            self._parts.ways.release(way)
        for group in self._groups.values():
            self._all_groups.release(group)
        adjacencies = {**found, Table.NEXT_HOP: {}, Table.BACKUP_GROUP: {}}
        adoption.adopt(
            adjacencies, self._parts.adjacencies, self._all_hops, self._all_groups, [], now
        )

    def _group(self, number: int, action: Action) -> None:
        """A group outlives those of its participants that have left the config."""
        known = self._hops
        hops = tuple(known[hop] for hop in metadata.read(action.note)["hops"] if hop in known)
        groups = self._all_groups
        if hops in groups.by_hops:
            self._groups[number] = groups.by_hops[hops]
            self._groups[number].tags += 1
        else:
            self._groups[number] = groups.adopt(
                number, hops, known.get(action.arguments[0], hops[0])
            )

    def _note_of(self, tags: ParticipantTags) -> dict[str, Any]:
        return metadata.read(
            self._found[Table.PORT_ROLE][tags.participant.settings.ports[0].port,].note
        )

    def _is_new(self, tags: ParticipantTags) -> bool:
        """Whoever has been given another's port does not inherit its tags."""
        with suppress(*_NOT_OURS):
            return bool(self._note_of(tags)["asn"] != tags.participant.settings.asn)
        return True

    def _supersets(self, tags: ParticipantTags) -> bool:
        """False if the tags' fields are not where our form has them."""
        with suppress(*_NOT_OURS):
            note = self._note_of(tags)
            if note["form"] == self._parts.form.signature:
                tags.supersets.adopt([[int(n) for n in places] for places in note["sets"]])
                return True
        return False

    def _address(
        self, tags: ParticipantTags, address: int, answer: Action, readable: bool, now: float
    ) -> None:
        resting = answer.name == "in_pool"
        mac: Mac = metadata.read(answer.note)["was"] if resting else answer.arguments[0]
        if (index := INDEX.unpack(mac))["participant"] == tags.participant.number:
            tags.serial = max(tags.serial, index["serial"])
        tags.pool.claim(address)
        admit = None if resting else self._found[Table.TAG].get((tags.participant.number, mac))
        if admit is None or admit.arguments[0] not in self._groups or mac in tags.by_mac:
            form = self._parts.form
            meant = meant_in(answer.note) if readable and not form.indexed else None
            tags.rest(address, mac, now, meant)
            if meant:
                meant.remember(form.links.unpack(mac), self._all_groups, self._codes)
            return
        group = self._groups[admit.arguments[0]]
        # What cannot be read still leads to its backup group, until its routes are replaced.
        way, bits, announcers = self._parts.ways.get(group.hops), 0, 0
        with suppress(*_NOT_OURS):
            if readable:
                links, named = admit.arguments[1:] or (mac, mac)
                bits, announcers = tags.supersets.decode(named)
                way = self._way(group, admit.note, links)
        self._parts.ways.hold(way)
        tag = Tag(mac, address, way, announcers, now, confirmed=True)
        tags.install(tag, bits)
        tags.by_meaning.setdefault((way, announcers), tag)

    def _way(self, group: Group, note: bytes, links: int) -> Protection:
        if (group.id, note) not in self._ways:
            fields = self._parts.form.links.unpack(links)
            detours = []
            for depth, one, other, hop in metadata.read(note)["detours"]:
                if hop in self._hops:
                    code = self._codes.adopt((one, other), fields[link_field(depth)])
                    detours.append(Detour(depth, code, self._hops[hop]))
                    self._codes.hold(detours[-1], group, fields[backup_field(depth)])
            way = self._ways[group.id, note] = self._parts.ways.get(group.hops, tuple(detours))
            self._parts.ways.hold(way)
            for detour in detours:
                self._codes.release(detour, group)
        return self._ways[group.id, note]
