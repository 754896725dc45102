"""The tags that participants share, so that a large exchange fits in the switch.

Nearly everyone has the same choice of routes for a prefix. One tag serves them all if it names
every announcer that anyone's policy could steer to. A participant keeps tags of its own for the
rest: choices that it alone has, and prefixes with more such announcers than a tag has seats.
"""

from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import SHARED, Action, Found, Slot, Table
from supercharger.core.dataplane.families import tables_of
from supercharger.core.dataplane.metadata import ParticipantMetadata
from supercharger.core.dataplane.trace import as_index
from supercharger.core.exchange.loc_rib import Kind, LocRib
from supercharger.core.exchange.participants import Participant
from supercharger.core.exchange.supersets import SEATS, Seats
from supercharger.core.exchange.tag_review import ParticipantTags
from supercharger.core.tags.protection import TagSpace
from supercharger.core.tags.table import Tag
from supercharger.model.addresses import Address, Family, bits_of, host_prefix

_QUARTERS = 3
"""The shared tags' part of the pool, and of a router's room for virtual next hops."""


class SharedTags(ParticipantTags):
    """Those of one family. Even if nobody is to share, it keeps what it adopts for a while."""

    def __init__(self, space: TagSpace, everyone: list[ParticipantTags], family: Family) -> None:
        sections = [tags.participant.settings for tags in everyone]
        slowest = max(sections, key=lambda settings: settings.arp_timeout_s)
        # It stands for all who share: it has their bits, their ports and their targets.
        all_sharers = Participant(slowest.model_copy(update={"name": "(shared)"}), SHARED, 0)
        super().__init__(space, all_sharers, family)
        self.supersets = Seats(space.form.announcers)
        self.everyone = [tags for tags in everyone if tags.family is family]
        self.sharers: list[ParticipantTags] = []
        self._answers = tables_of(family).shared_responder
        self._left_over: tuple[object, list[Kind]] = None, []

    def divide(self) -> None:
        """The switch answers anyone for a shared address, so nobody's own tags may have one."""
        self.sharers = sharers = [tags for tags in self.everyone if tags.participant.shares]
        self.participant.bit = sum(tags.participant.bit for tags in sharers)
        self.participant.ports = [port for tags in sharers for port in tags.participant.ports]
        self.ports[:] = [port for tags in sharers for port in tags.ports]
        limits = (tags.participant.settings.max_virtual_next_hops for tags in sharers)
        quarters = _QUARTERS if sharers else 0
        self.pool.confine(4 - quarters, 4, min(limits, default=0) * quarters // 4)
        for tags in self.everyone:
            limit, shares = tags.participant.settings.max_virtual_next_hops, tags.participant.shares
            tags.shared = self if shares else None
            tags.pool.confine(0, 4 - quarters, limit - self.pool.limit * shares)

    def keep_apart(self) -> None:
        """An earlier controller may have divided the pool otherwise."""
        ours = self.pool.held
        astray = [address for address in ours if not self.pool.gives(address)]
        for tags in self.everyone:
            self.pool.avoid(tags.pool.held)
            tags.pool.avoid(astray)

    def serves(self, kind: Kind) -> bool:
        named = kind.announcers & self.participant.targets
        return kind.audience.bit_count() > 1 and named.bit_count() <= SEATS

    def kinds(self, loc_rib: LocRib) -> list[Kind]:
        return list(filter(self.serves, loc_rib.common_kinds)) if self.sharers else []

    def left_over(self, loc_rib: LocRib) -> list[Kind]:
        state = loc_rib.last_page.total, self.participant.targets
        if self._left_over[0] != state:
            self._left_over = state, [k for k in loc_rib.common_kinds if not self.serves(k)]
        return self._left_over[1]

    @property
    def outlasts_s(self) -> float:
        return max((tags.outlasts_s for tags in self.everyone), default=0)

    def _tag_slot(self, tag: Tag) -> Slot:
        return schema.shared_tag.slot(tag.mac)

    def _arp_slot(self, address: Address) -> Slot:
        return self._answers.slot(bits_of(address))

    def _admit(self, tag: Tag, bits: int) -> Action:
        links, metadata = tag.protection.fields, tag.protection.metadata
        return schema.shared_tag.admit_shared(
            group=tag.group.id, links=links, announcers=bits, metadata=metadata
        )

    def inherit(self, found: Found, afresh: bool, now: float) -> bool:
        roles = (ParticipantMetadata.decode(a.metadata) for a in found[Table.PORT_ROLE].values())
        stored = next(filter(None, roles), None)
        for tags in self.channels:
            tags.readable = stored is not None and stored.form == self._form.signature
        return True


def as_own_tags(found: Found) -> Found:
    """The same entries, with the shared tags among the others under the number `SHARED`."""
    merged = {**found, Table.TAG: (tags := dict(found[Table.TAG]))}
    for key, action in schema.shared_tag.entries(found):
        tags[schema.tag.key(router=SHARED, tag=key.tag)] = as_index(action)
    for family in Family:
        tables = tables_of(family)
        own, shared, table = tables.responder, tables.shared_responder, tables.responder_table
        merged[table] = answers = dict(found[table])
        for (target,), action in shared.entries(found):
            answers[own.key(router=SHARED, target=host_prefix(family.mark | target))] = action
    return merged
