"""One participant's tags.

Routes are not counted as they go out. A review tallies, now and then, the prefixes behind each
meaning: it makes the missing tags, the most used first, and retires those that nothing needs.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from supercharger.config import Config
from supercharger.core.dataplane.entries import Action, Slot, Table
from supercharger.core.dataplane.state import EntryStatus, WantedState
from supercharger.core.exchange.loc_rib import Kind
from supercharger.core.exchange.participants import Participant
from supercharger.core.exchange.supersets import Supersets
from supercharger.core.exchange.tag_form import INDEX, Form
from supercharger.core.l2.adjacencies import Adjacencies
from supercharger.core.l2.announcements import GratuitousArps
from supercharger.core.outputs import Outbox
from supercharger.core.tags.former import Former, former, resting_note
from supercharger.core.tags.protection import Protection, Protections, TagKey
from supercharger.core.tags.virtual_next_hops import Pool
from supercharger.model.addresses import Address, Mac

_LARGEST_SERIAL = INDEX.largest("serial")
_KINDS_A_SLICE = 4000
_TAGS_A_SLICE = 100
_KEPT_FOR_GROUPS = 4
"""Between reviews, detours may not have the last quarter of the virtual next hops."""


@dataclass(eq=False, slots=True)
class Tag:
    mac: Mac
    address: Address
    way: Protection
    announcers: int
    made_at: float
    confirmed: bool = False
    """The switch has had its entries. Until then it is in no route."""
    idle_since: float | None = None
    prefixes: int = 0
    """At the last review."""


class Parts(NamedTuple):
    """What all participants' tags share."""

    config: Config
    form: Form
    ways: Protections
    tables: WantedState
    adjacencies: Adjacencies
    outbox: Outbox


class ParticipantTags:
    def __init__(self, participant: Participant, parts: Parts) -> None:
        self.participant = participant
        config, self._form, self._ways, self._tables, self._adjacencies, self._outbox = parts
        self._grace_s = config.timers.tag_grace_s
        self.supersets = Supersets(self._form.announcers)
        self.pool = Pool(
            config.controller.virtual_next_hops,
            config.controller.subnet,
            participant.settings.max_virtual_next_hops,
            participant.settings.arp_timeout_s,
        )
        self.by_mac: dict[Mac, Tag] = {}
        self.by_meaning: dict[TagKey, Tag] = {}
        self.given: dict[TagKey, Tag | None] = {}
        """What routes of each meaning go out with: its tag, a lesser one, or none."""
        self.serial = 0
        self._first_index = INDEX.pack({"participant": participant.number})
        self.unsettled = True
        """Whether a review could change something although the routes have not."""
        self.short = 0
        """Prefixes with less than they could have, at the last review."""
        self.on_better: Callable[[set[TagKey]], None] = lambda meanings: None
        self._asked: set[TagKey] = set()
        self._gratuitous = GratuitousArps(self.by_mac, self.status, self._outbox)

    def get(self, meaning: TagKey, now: float) -> Tag | None:
        """The tag for routes that are about to go out."""
        self._asked.add(meaning)
        if meaning not in self.given:
            way, announcers = meaning
            tag = self.by_meaning.get(meaning)
            roomy = self._room_for(meaning) > self.pool.limit // _KEPT_FOR_GROUPS
            if tag is None and (roomy or not way.plain):
                tag = self._create(meaning, now)
            if tag is None:
                self.unsettled = True
                plain = way.plain or way, announcers
                tag = self.by_meaning.get(plain) or self._create(plain, now)
            if tag:
                tag.idle_since = None
            self.given[meaning] = tag
        return self.given[meaning]

    def go_without(self, meaning: TagKey, now: float) -> None:
        """Its tag has not been confirmed in time."""
        self.given[meaning] = None
        self.unsettled = True
        self._outbox.warn_rarely(
            "unconfirmed tags",
            "the switch has not confirmed a tag's entries. Until it does, its prefixes keep "
            "their real next hop, without protection or outbound policies.",
            now,
        )

    def status(self, tag: Tag) -> EntryStatus:
        if tag.confirmed:
            return EntryStatus.INSTALLED
        status = self._tables.status([*self._slots(tag), *tag.way.slots])
        tag.confirmed = status is EntryStatus.INSTALLED
        return status

    def _slots(self, tag: Tag) -> tuple[Slot, Slot]:
        return (Table.TAG, (self.participant.number, tag.mac)), self._arp_slot(tag.address)

    def _arp_slot(self, address: Address) -> Slot:
        return Table.ARP_RESPONDER, (self.participant.number, address << 8 | 32)

    @property
    def _free(self) -> int:
        """An index says nothing by itself, so any tag can have a resting one and its address."""
        return self.pool.room if self._form.indexed else self.pool.free

    def _old_mac(self, meaning: TagKey) -> Mac | None:
        way, announcers = meaning
        pool = self.pool
        return pool.resting_for(former(way.hops, way.detours, announcers)) if pool.resting else None

    def _room_for(self, meaning: TagKey) -> int:
        return self.pool.room if self._old_mac(meaning) else self._free

    def _index_for(self, meaning: TagKey) -> Mac:
        if mac := self._old_mac(meaning):
            return mac
        for mac in self.pool.resting if self.pool.free <= 0 else ():
            if mac ^ self._first_index <= _LARGEST_SERIAL:
                return mac
        self.serial = self.serial % _LARGEST_SERIAL + 1
        return self._first_index ^ self.serial

    def _create(self, meaning: TagKey, now: float) -> Tag | None:
        way, wanted = meaning
        # Until the switch has been read, we do not know which addresses are free.
        if not self._tables.connected or self._room_for(meaning) <= 0 or not self._ways.hold(way):
            return None
        bits, announcers = self.supersets.encode(wanted)
        if announcers != wanted:
            self._warn("some outbound policies do not apply: the tags' masks are full", now)
        mac = self._index_for((way, announcers)) if self._form.indexed else way.fields ^ bits
        tag = self.by_mac.get(mac)
        lease = None if tag or mac in self._adjacencies.ports else self.pool.take(mac)
        if lease is None:
            self._ways.release(way)
            # Meanings that differ only in what had no room share a tag.
            if tag is None or (tag.way, tag.announcers) != (way, announcers):
                return None
        else:
            tag = Tag(mac, lease.address, way, announcers, now)
            self.install(tag, bits)
            if lease.reused:
                self._gratuitous.add(tag)
        self.by_meaning[meaning] = tag
        return tag

    def install(self, tag: Tag, bits: int) -> None:
        """Put a tag in the switch. Its way and its address must be held for it."""
        self.by_mac[tag.mac] = tag
        way = tag.way
        number = self.participant.number
        if self._form.indexed:
            action = Action("admit_index", (way.group.id, way.fields, bits), way.note)
        elif tag.mac == way.fields ^ bits:
            action = Action("admit", (way.group.id,), way.note)
        else:
            # A tag of an earlier layout: its bits would mean something else, so they are hidden.
            action = Action("admit_index", (way.group.id, way.fields, way.fields ^ bits), way.note)
        put = self._tables.put
        put(Table.TAG, (number, tag.mac), action)
        put(Table.ARP_RESPONDER, (number, tag.address << 8 | 32), Action("answer_with", (tag.mac,)))

    def renumber(self, ways: set[Protection]) -> None:
        """These have new fields. An index stays as it is: only its entry changes."""
        for tag in self.by_mac.values():
            if tag.way in ways:
                slot = self._slots(tag)[0]
                action = self._tables.wanted[slot[0]][slot[1]]
                group, _, bits = action.arguments
                self._tables.put(*slot, action._replace(arguments=(group, tag.way.fields, bits)))

    def rest(self, address: Address, mac: Mac, now: float, meant: Former | None = None) -> None:
        self.pool.give_back(address, mac, now, meant)
        note = resting_note(mac, None if self._form.indexed else meant)
        self._tables.put(*self._arp_slot(address), Action("in_pool", (), note))

    def _warn(self, text: str, now: float) -> None:
        self._outbox.warn_rarely(text, f"{self.participant.name}: {text}.", now)

    def review(self, kinds: list[Kind], caught_up: bool, now: float) -> Iterator[None]:
        """Yields between slices. `caught_up`: its routers have been told all that came before."""
        self._asked = set()
        self.unsettled = False
        bit, targets = self.participant.bit, self.participant.targets
        tally: dict[TagKey, int] = {}
        for start in range(0, len(kinds), _KINDS_A_SLICE):
            for kind in kinds[start : start + _KINDS_A_SLICE]:
                if kind.audience & bit:
                    meaning = kind.way, kind.announcers & targets
                    tally[meaning] = tally.get(meaning, 0) + kind.prefixes
            yield
        for address in self.pool.wake(now):
            self._tables.remove(*self._arp_slot(address))
        self.unsettled |= bool(self.pool.resting)
        missing = [meaning for meaning in tally if meaning not in self.by_meaning]
        missing.sort(key=tally.__getitem__, reverse=True)
        if len(missing) > self._free:
            # Every prefix gets its backup and its policies before any gets a detour.
            plain: dict[TagKey, int] = {}
            for way, announcers in missing:
                key = way.plain or way, announcers
                plain[key] = plain.get(key, 0) + tally[way, announcers]
            missing = [*sorted(plain, key=plain.__getitem__, reverse=True), *missing]
        yield
        for count, meaning in enumerate(missing, 1):
            tag = self.by_meaning.get(meaning) or self._create(meaning, now)
            if tag is None and self.pool.room <= 0:
                break
            if not count % _TAGS_A_SLICE:
                yield
        caught_up &= not self._improve(tally, now)
        yield
        yield from self._retire(tally, caught_up, now)

    def _improve(self, tally: dict[TagKey, int], now: float) -> bool:
        """Move each meaning to the best tag that there is for it by now. True if one moved."""
        better = set()
        self.short = 0
        for tag in self.by_mac.values():
            tag.prefixes = 0
        for meaning, prefixes in tally.items():
            own = self.by_meaning.get(meaning)
            best = own or self.by_meaning.get((meaning[0].plain or meaning[0], meaning[1]))
            given = self.given.get(meaning, best)
            if best and best is not given and self.status(best) is EntryStatus.INSTALLED:
                self.given[meaning] = given = best
                better.add(meaning)
            if best:
                best.idle_since = None
                self.unsettled |= best is not given
            if given:
                given.prefixes += prefixes
            if given is None or given is not own:
                self.short += prefixes
        if better:
            self.on_better(better)
        if self.short:
            self.unsettled = True
        if self.short and self._free <= 0:
            self._warn("virtual next hops are short, so some prefixes have less protection", now)
        return bool(better)

    def _retire(self, tally: dict[TagKey, int], caught_up: bool, now: float) -> Iterator[None]:
        # A tag is idle only once no route can be on its way out with it.
        self.given = {m: tag for m, tag in self.given.items() if m in tally or m in self._asked}
        used = {*self.given.values(), *map(self.by_meaning.get, tally)}
        due, carried = [], self.participant.targets
        for tag in self.by_mac.values():
            carried |= tag.announcers
            if tag.prefixes or tag in used:
                continue
            self.unsettled = True
            if tag.idle_since is None:
                tag.idle_since = now if caught_up and not self._asked else None
            elif now - tag.idle_since >= self._grace_s:
                due.append(tag)
        self.supersets.keep_only(carried)
        if due:
            gone = set(due)
            self.by_meaning = {m: tag for m, tag in self.by_meaning.items() if tag not in gone}
        for count, tag in enumerate(due, 1):
            # In the MAC form, a route may have come back to it between two slices.
            if tag.idle_since is not None:
                del self.by_mac[tag.mac]
                self._tables.remove(*self._slots(tag)[0])
                self._ways.release(tag.way)
                meant = former(tag.way.hops, tag.way.detours, tag.announcers)
                self.rest(tag.address, tag.mac, now, meant)
            if not count % _TAGS_A_SLICE:
                yield

    def announce(self, now: float) -> None:
        self._gratuitous.send_next([each.port for each in self.participant.settings.ports], now)
