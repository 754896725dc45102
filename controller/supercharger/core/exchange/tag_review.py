"""One participant's tags.

Routes are not counted as they go out. A review tallies, now and then, the prefixes behind each
key: it makes the missing tags, the most used first, and retires those that nothing needs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from math import inf
from typing import TypeAlias

from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Action, Found
from supercharger.core.dataplane.metadata import ParticipantMetadata
from supercharger.core.dataplane.state import EntryStatus
from supercharger.core.dataplane.trace import as_index
from supercharger.core.exchange.loc_rib import Kind, LocRib
from supercharger.core.exchange.participants import Participant
from supercharger.core.exchange.supersets import Supersets
from supercharger.core.tags.layout import INDEX
from supercharger.core.tags.protection import Protection, TagKey, TagSpace, former
from supercharger.core.tags.table import Tag, Tags
from supercharger.model.addresses import Family, Mac

_LARGEST_SERIAL = INDEX.largest("serial")
_KINDS_A_SLICE = 4000
_TAGS_A_SLICE = 100
_KEPT_FOR_GROUPS = 4
"""Between reviews, detours may not have the last quarter of the virtual next hops."""

_IN_USE = inf
"""As a tag's `idle_since`."""

Need: TypeAlias = tuple["ParticipantTags", TagKey]
"""Whose tag a route is to have, and what that must say."""


class ParticipantTags(Tags):
    def __init__(self, space: TagSpace, participant: Participant, family: Family) -> None:
        ports = [each.port for each in participant.settings.ports]
        super().__init__(space, participant.number, participant.settings, ports, family)
        self.participant, self._form = participant, space.form
        self.supersets = Supersets(space.form.announcers)
        self._by_key: dict[TagKey, Tag] = {}
        self.given: dict[TagKey, Tag | None] = {}
        """What routes of each key go out with: its tag, a lesser one, or none."""
        self._serial: int | None = None
        self._first_index = INDEX.pack({"participant": participant.number})
        self.unsettled = True
        """Whether a review could change something although the routes have not."""
        self.short = 0
        """Prefixes with less than they could have, at the last review."""
        self.on_better: Callable[[set[TagKey]], None] = lambda keys: None
        self.shared: ParticipantTags | None = None
        self._asked: set[TagKey] = set()
        self._unused_since: dict[Tag, float] = {}
        """The start of the review after the one that found each unused."""
        self._removed: set[Tag] = set()
        self._stored_sets: list[list[int]] | None = None

    def serves(self, kind: Kind) -> bool:
        """Whether these tags are for this kind, given that no shared ones are."""
        return True

    def kinds(self, loc_rib: LocRib) -> list[Kind]:
        """All that these tags are for, among some that are for other participants."""
        common = self.shared.left_over(loc_rib) if self.shared else loc_rib.common_kinds
        return [*common, *loc_rib.own_kinds(self.participant)]

    def left_over(self, loc_rib: LocRib) -> list[Kind]:
        """The kinds that several participants have, and that these tags are not for."""
        return []

    def need(self, kind: Kind | None, more_targets: int = 0) -> Need | None:
        if kind is None:
            return None
        tags = self.shared if self.shared and self.shared.serves(kind) else self
        return tags, (kind.protection, kind.announcers & (tags.participant.targets | more_targets))

    def add_family(self, family: Family) -> None:
        other = ParticipantTags(self._space, self.participant, family)
        other.supersets, other.channels = self.supersets, self.channels
        self.channels.append(other)

    def tagged(self, loc_rib: LocRib) -> Iterator[tuple[Kind, Tag | None]]:
        """Each of the participant's kinds, with the tag, its own or shared, that routes get."""
        for kind in *loc_rib.common_kinds, *loc_rib.own_kinds(self.participant):
            ours = kind.audience & self.participant.bit and kind.protection.family is self.family
            if ours and (need := self.need(kind)):
                tags, key = need
                yield kind, tags.given[key] if key in tags.given else tags.best_for(key)

    def best_for(self, key: TagKey) -> Tag | None:
        return self._by_key.get(key) or self._by_key.get((key[0].plain or key[0], key[1]))

    def get(self, key: TagKey, now: float) -> Tag | None:
        """The tag for routes that are about to go out."""
        self._asked.add(key)
        if key not in self.given:
            protection, announcers = key
            tag = self._by_key.get(key)
            roomy = self._room_for(key) > self.pool.limit // _KEPT_FOR_GROUPS
            if tag is None and (roomy or not protection.plain):
                tag = self._create(key, now)
            if tag is None:
                self.unsettled = True
                plain = protection.plain or protection, announcers
                tag = self._by_key.get(plain) or self._create(plain, now)
            if tag:
                self._use(tag)
            self.given[key] = tag
        return self.given[key]

    def _use(self, tag: Tag) -> None:
        tag.idle_since = _IN_USE
        self._unused_since.pop(tag, None)

    def go_without(self, key: TagKey, now: float) -> None:
        """Its tag has not been confirmed in time."""
        self.given[key] = None
        self.unsettled = True
        # A standby is always a moment behind the primary, which is no news.
        if self._ha.standby:
            return
        self._outbox.warn_rarely(
            "unconfirmed tags",
            "the switch has not confirmed a tag's entries. Until it does, its prefixes keep "
            "their real next hop, without protection or outbound policies.",
            now,
        )

    def status(self, tag: Tag) -> EntryStatus:
        if tag.confirmed:
            return EntryStatus.INSTALLED
        if self._ha.standby and tag.address in self._ha.unoffered[self.number]:
            return EntryStatus.PENDING
        status = super().status(tag)
        tag.confirmed = status is EntryStatus.INSTALLED
        return status

    def given_out(self, tag: Tag) -> bool:
        return tag.confirmed and tag.idle_since == _IN_USE

    @property
    def outlasts_s(self) -> float:
        return self.participant.settings.outlasts_s

    @property
    def free(self) -> int:
        """An index says nothing by itself, so any tag can have a resting one and its address."""
        return self.pool.room if self._form.indexed else self.pool.free

    def _old_mac(self, key: TagKey) -> Mac | None:
        pool, (was, announcers) = self.pool, key
        return pool.resting_for(former(was.hops, was.detours, announcers)) if pool.resting else None

    def _room_for(self, key: TagKey) -> int:
        return self.pool.room if self._old_mac(key) else self.free

    def _index_for(self, key: TagKey) -> Mac:
        if self.pool.resting:
            if mac := self._old_mac(key):
                return mac
            for mac in self.pool.resting if self.pool.free <= 0 else ():
                if mac ^ self._first_index <= _LARGEST_SERIAL:
                    return mac
        first: ParticipantTags = self.channels[0]
        return first.next_index()

    def next_index(self) -> Mac:
        if self._serial is None:
            # No tag is made before the switch has been read, so these are all the adopted ones.
            macs = (mac for tags in self.channels for mac in (*tags.by_mac, *tags.pool.resting))
            serials = (mac ^ self._first_index for mac in macs)
            self._serial = max((n for n in serials if n <= _LARGEST_SERIAL), default=0)
        self._serial = self._serial % _LARGEST_SERIAL + 1
        return self._first_index ^ self._serial

    @property
    def _may_create(self) -> bool:
        """Until each switch has been read, we do not know which addresses are free."""
        return self._tables.connected and not (self._ha.standby or self._tables.out_of_reach)

    def _create(self, key: TagKey, now: float) -> Tag | None:
        return self._make(key, now) if self._may_create and self._room_for(key) > 0 else None

    def _make(self, key: TagKey, now: float) -> Tag | None:
        protection, wanted = key
        if not self._space.hold(protection):
            return None
        bits, announcers = self.supersets.encode(wanted)
        if announcers != wanted:
            self._warn("some outbound policies do not apply: the tags' masks are full", now)
        said = protection, announcers
        mac = self._index_for(said) if self._form.indexed else protection.fields ^ bits
        if tag := self._lease(mac, protection, announcers, now):
            tag.idle_since = _IN_USE
            self._put(tag, self._admit(tag, bits))
        else:
            self._space.release(protection)
            # Keys that differ only in what had no room share a tag.
            tag = self.by_mac.get(mac)
            if tag is None or (tag.protection, tag.announcers) != said:
                return None
        self._by_key[key] = tag
        return tag

    def _admit(self, tag: Tag, bits: int) -> Action:
        said = tag.protection
        if not self._form.indexed:
            bits ^= said.fields
            if tag.mac == bits:
                return schema.tag.admit(said.group.id, said.metadata)
            # A tag of an earlier layout: its bits would say something else, so they are hidden.
        if bits not in said.admits:
            said.admits[bits] = schema.tag.admit_index(
                group=said.group.id, links=said.fields, announcers=bits, metadata=said.metadata
            )
        return said.admits[bits]

    def renumber(self, protections: set[Protection]) -> None:
        """These have new fields. An index stays as it is: only its entry changes."""
        for tag in self.by_mac.values():
            if tag.protection in protections:
                bits = schema.tag.announcers_of(self.entry_of(tag))
                self._tables.put(*self._tag_slot(tag), self._admit(tag, bits or 0))

    def entry_of(self, tag: Tag) -> Action:
        table, key = self._tag_slot(tag)
        return as_index(self._tables.wanted[table][key])

    def remove(self, tag: Tag, now: float) -> None:
        """Call `forget_removed` after the last one."""
        super().remove(tag, now)
        self._unused_since.pop(tag, None)
        self._removed.add(tag)

    def forget_removed(self) -> None:
        """Only a standby removes a tag that routes have. Those are sent again."""
        gone, self._removed = self._removed, set()
        if not gone:
            return
        self._by_key = {key: tag for key, tag in self._by_key.items() if tag not in gone}
        if orphans := {key for key, tag in self.given.items() if tag in gone}:
            self.given = {key: tag for key, tag in self.given.items() if key not in orphans}
            self.on_better(orphans)

    def inherit(self, found: Found, afresh: bool, now: float) -> bool:
        """Adopt the supersets. False if the port was another's, whose tags are not inherited."""
        settings = self.participant.settings
        role = schema.port_role.get(found, settings.ports[0].port)
        stored = ParticipantMetadata.decode(role.metadata) if role else None
        if stored is None or stored.asn != settings.asn:
            return False
        for tags in self.channels:
            tags.readable = stored.form == self._form.signature and stored.sets is not None
        if self.readable:
            sets = [list(places) for places in stored.sets or ()]
            self.supersets.adopt(sets) if afresh else self.supersets.add(sets)
        if self._ha.standby and stored.sets != self._stored_sets:
            # Tables are read one by one, so a tag may have been read before its superset.
            for tags in self.channels:
                for tag in [tag for tag in tags.by_mac.values() if not tag.confirmed]:
                    tags.remove(tag, now)
                tags.wake(inf)
                tags.forget_removed()
        self._stored_sets = stored.sets
        return True

    def adopt(self, tag: Tag, admit: Action, read: Callable[[int], Protection]) -> None:
        bits, links, named = 0, schema.tag.links_of(admit), schema.tag.announcers_of(admit)
        with suppress(ValueError, IndexError):
            if self.readable:
                bits, tag.announcers = self.supersets.decode(tag.mac if named is None else named)
                tag.protection = read(tag.mac if links is None else links)
        self._space.hold(tag.protection)
        tag.confirmed, tag.idle_since = not self._ha.standby, _IN_USE
        self._put(tag, self._admit(tag, bits))
        self._by_key.setdefault((tag.protection, tag.announcers), tag)

    def _warn(self, text: str, now: float) -> None:
        self._outbox.warn_rarely(text, f"{self.name}: {text}.", now)

    def review(self, kinds: list[Kind], caught_up_at: float, now: float) -> Iterator[None]:
        """Yields between slices. Its routers have been told all that came before `caught_up_at`."""
        self._asked = set()
        self._unused_since = {tag: min(at, now) for tag, at in self._unused_since.items()}
        self.unsettled = False
        bit, targets = self.participant.bit, self.participant.targets
        family = self.family
        tally: dict[TagKey, int] = {}
        for start in range(0, len(kinds), _KINDS_A_SLICE):
            for kind in kinds[start : start + _KINDS_A_SLICE]:
                if kind.audience & bit and kind.protection.family is family:
                    key = kind.protection, kind.announcers & targets
                    tally[key] = tally.get(key, 0) + kind.prefixes
            yield
        self.wake(now)
        self.unsettled |= bool(self.pool.resting)
        missing = [] if self._ha.standby else [key for key in tally if key not in self._by_key]
        missing.sort(key=tally.__getitem__, reverse=True)
        if len(missing) > self.free:
            # Every prefix gets its backup and its policies before any gets a detour.
            plain: dict[TagKey, int] = {}
            for protection, announcers in missing:
                lesser = protection.plain or protection, announcers
                plain[lesser] = plain.get(lesser, 0) + tally[protection, announcers]
            missing = [*sorted(plain, key=plain.__getitem__, reverse=True), *missing]
        yield
        for start in range(0, len(missing), _TAGS_A_SLICE):
            if self.pool.room <= 0 or not self._may_create:
                break
            create = self._make if self.free >= _TAGS_A_SLICE else self._create
            for key in missing[start : start + _TAGS_A_SLICE]:
                if key not in self._by_key:
                    create(key, now)
            yield
        moved = self._improve(tally, now)
        yield
        yield from self._retire(tally, -inf if moved else caught_up_at, now)

    def _improve(self, tally: dict[TagKey, int], now: float) -> bool:
        """Move each key to the best tag that there is for it by now. True if one moved."""
        better = set()
        self.short = 0
        for tag in self.by_mac.values():
            tag.routes = 0
        for key, prefixes in tally.items():
            own = self._by_key.get(key)
            if own and own.idle_since == _IN_USE and not (self._unused_since or key in self.given):
                own.routes += prefixes
                continue
            best = own or self.best_for(key)
            given = self.given.get(key, best)
            if best and best is not given and self.status(best) is EntryStatus.INSTALLED:
                self.given[key] = given = best
                better.add(key)
            if best:
                self._use(best)
                self.unsettled |= best is not given
            if given:
                given.routes += prefixes
            if given is None or given is not own:
                self.short += prefixes
        if better:
            self.on_better(better)
        self.unsettled |= bool(self.short)
        if self.short and self.free <= 0 and not self._ha.standby:
            self._warn("virtual next hops are short, so some prefixes have less protection", now)
        return bool(better)

    def _retire(self, tally: dict[TagKey, int], caught_up_at: float, now: float) -> Iterator[None]:
        # A tag is idle only once no route can be on its way out with it.
        self.given = {k: tag for k, tag in self.given.items() if k in tally or k in self._asked}
        used = {*self.given.values(), *map(self._by_key.get, tally)}
        due, carried = [], self.participant.targets
        kept_until = self._ha.tags_kept_until[self.number]
        for tag in self.by_mac.values():
            carried |= tag.announcers
            if tag.routes or tag in used:
                continue
            self.unsettled = True
            if tag.idle_since == _IN_USE:
                # Hundreds of routers that share a tag may never all be caught up at one moment.
                since = self._unused_since.setdefault(tag, inf)
                if caught_up_at > since or (caught_up_at == now and not self._asked):
                    tag.idle_since = now
            elif self._ha.standby:
                tag.confirmed = False
            elif now - max(tag.idle_since, kept_until) >= self._grace_s:
                due.append(tag)
        for other in self.channels:
            for tag in other.by_mac.values() if other is not self else ():
                carried |= tag.announcers
        self.supersets.keep_only(carried)
        for start in range(0, len(due), _TAGS_A_SLICE):
            for tag in due[start : start + _TAGS_A_SLICE]:
                # A route may have come back to it between two slices, or the standby have used it.
                if now - tag.idle_since >= self._grace_s:
                    self.remove(tag, now)
            self.forget_removed()
            yield
