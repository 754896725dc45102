"""One router's or participant's tags in one family, each with its address and its entries.

Which tags are made and how long they live is up to `router/tag_counts.py` and
`exchange/tag_review.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, Self

from supercharger.config import Router
from supercharger.config.exchange import ParticipantConfig
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Action, Slot
from supercharger.core.dataplane.families import tables_of
from supercharger.core.dataplane.metadata import RestingMetadata
from supercharger.core.dataplane.state import EntryStatus
from supercharger.core.l2.announcements import Announcements
from supercharger.core.tags.groups import Group
from supercharger.core.tags.link_codes import Detour
from supercharger.core.tags.protection import Former, Protection, TagSpace, former
from supercharger.core.tags.virtual_next_hops import Pool
from supercharger.model.addresses import Address, Family, Mac, Prefix, host_prefix

WAIT_FOR_SWITCH_S = 1.0
"""How long a route waits for its tag's entries before it goes out with its real next hop."""


@dataclass(eq=False, slots=True)
class Tag:
    mac: Mac
    address: Address
    protection: Protection
    announcers: int
    made_at: float
    idle_since: float
    routes: int = 0
    """At an exchange, as of the last review."""
    confirmed: bool = False
    """At an exchange: the switch has had its entries. Until then it is in no route."""
    fingerprint: int | None = None
    """By which two controllers name it to each other, once that has been worked out."""
    foreign: bool = False
    """A router's, adopted from another layout. It stays valid, but gets no new routes."""

    @property
    def group(self) -> Group:
        return self.protection.group

    @property
    def detours(self) -> tuple[Detour, ...]:
        return self.protection.detours


class Tags(ABC):
    channels: list[Any]
    """The same router's or participant's tags in each family. All are of one class."""

    def __init__(
        self,
        space: TagSpace,
        number: int,
        settings: Router | ParticipantConfig,
        ports: list[int],
        family: Family,
    ) -> None:
        site, self.name, self.number = space.site, settings.name, number
        self.family, self._responder = family, tables_of(family).responder
        self._space, self.layout, self.codes = space, space.layout, space.codes
        self._tables, self._adjacencies, self._outbox = site.tables, site.adjacencies, site.outbox
        self._grace_s, self._ha = site.config.timers.tag_grace_s, site.tables.ha
        self.pool = Pool(
            *self._pool_and_subnet(),
            settings.max_virtual_next_hops,
            settings.arp_timeout_s,
        )
        self.channels = [self]
        self.ports = ports
        self.by_mac: dict[Mac, Tag] = {}
        space.sharing[number].append(self.by_mac)
        self.announcements = Announcements(self.by_mac, self.status, ports, site.outbox)
        self.readable = True
        """False if the fields of an earlier controller's tags are known to lie elsewhere."""

    def of_family(self, family: Family) -> Self:
        """Those of that family, if there are any."""
        return next((each for each in self.channels if each.family is family), self)

    def _pool_and_subnet(self) -> tuple[Prefix, Prefix]:
        controller = self._space.site.config.controller
        return controller.pools[self.family], controller.subnets[self.family]

    @property
    def free(self) -> int:
        """How many more tags can get a virtual next hop now."""
        return self.pool.free

    def status(self, tag: Tag) -> EntryStatus:
        """Whether the switch can carry a packet with this tag all the way."""
        if self._tables.in_step:
            return EntryStatus.INSTALLED
        return self._tables.status(self.slots(tag))

    def slots(self, tag: Tag) -> list[Slot]:
        return [self._tag_slot(tag), self._arp_slot(tag.address), *tag.protection.slots]

    def _tag_slot(self, tag: Tag) -> Slot:
        return schema.tag.slot(router=self.number, tag=tag.mac)

    def _arp_slot(self, address: Address) -> Slot:
        return self._responder.slot(router=self.number, target=host_prefix(address))

    def _lease(self, mac: Mac, protection: Protection, announcers: int, now: float) -> Tag | None:
        """A tag to install, unless its MAC is taken or no address is left."""
        if mac in self.by_mac or mac in self._adjacencies.ports:
            return None
        lease = self.pool.take(mac)
        if lease is None:
            return None
        tag = Tag(mac, lease.address, protection, announcers, now, now)
        if lease.reused:
            self.announcements.add(tag)
        return tag

    def _put(self, tag: Tag, admit: Action) -> None:
        """Put a tag in the switch. Its protection and its address must be held for it."""
        self.by_mac[tag.mac] = tag
        self._tables.put(*self._tag_slot(tag), admit)
        self._tables.put(*self._arp_slot(tag.address), self._responder.answer_with(tag.mac))

    @abstractmethod
    def adopt(self, tag: Tag, admit: Action, read: Callable[[int], Protection]) -> None:
        """Hold and install an earlier controller's tag, which comes with its backup group alone.

        `read` gives its whole protection from the bits with Swift's fields, or raises ValueError.
        """

    def remove(self, tag: Tag, now: float) -> None:
        del self.by_mac[tag.mac]
        # With IPv6 next hops for IPv4 routes, both families can have the same tag.
        if not any(tag.mac in tags for tags in self._space.sharing[self.number]):
            self._tables.remove(*self._tag_slot(tag))
        self._space.release(tag.protection)
        meant = None if tag.foreign else former(tag.protection.hops, tag.detours, tag.announcers)
        self.rest(tag.address, tag.mac, now, meant)

    def rest(self, address: Address, mac: Mac, now: float, meant: Former | None) -> None:
        self.pool.give_back(address, mac, now, meant)
        # The entry answers nobody. It tells a later controller that the address is resting.
        metadata = RestingMetadata(mac, None if self._space.form.indexed else meant).encode()
        self._tables.put(*self._arp_slot(address), self._responder.in_pool(metadata))

    def wake(self, now: float) -> bool:
        """End the rests that are over. True if there were any."""
        addresses = self.pool.wake(now)
        for address in addresses:
            self._tables.remove(*self._arp_slot(address))
        return bool(addresses)

    # With a standby

    @property
    @abstractmethod
    def outlasts_s(self) -> float:
        """How long a router may hold the routes of a controller that has stopped."""

    def given_out(self, tag: Tag) -> bool:
        return bool(tag.routes)

    def lasting(self, now: float) -> Iterator[Tag]:
        """The tags in use, and those with over half of their grace time left."""
        half_s = self._grace_s / 2
        return (tag for tag in self.by_mac.values() if tag.routes or now - tag.idle_since < half_s)

    def keep(self, addresses: Collection[Address], now: float) -> None:
        """The standby has given a router these virtual next hops."""
        for tag in self.by_mac.values():
            if tag.address in addresses:
                tag.idle_since = max(tag.idle_since, now)
