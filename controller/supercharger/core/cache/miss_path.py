"""The switch's side of the cache: the default route's tag, and `cache_miss` with every prefix."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping

from supercharger.config import Router, Switch, cache
from supercharger.core.cache.full_table import MISS, FullTable, Label, Labels
from supercharger.core.dataplane.entries import Action, Found, Key, Meter, Slot, Table
from supercharger.core.dataplane.reconciler import Result, Write
from supercharger.core.dataplane.schema import arp_responder, cache_miss, miss_path, port_role
from supercharger.core.dataplane.state import EntryStatus, WantedState
from supercharger.core.outputs import Outbox
from supercharger.core.routing.site import Site
from supercharger.core.tags.adverts import Advert
from supercharger.core.tags.table import Tags
from supercharger.model.addresses import Address, Mac, Prefix, make_prefix

NO_ROUTE = cache_miss.no_route()

_BURST_S = 0.1
_LEAST_BURST = 10_000
"""Bytes, so that a jumbo frame passes at any rate."""


def _meter(mbps: float | None) -> Meter | None:
    if mbps is None:
        return None
    rate = round(mbps * 1e6 / 8)
    return Meter(rate, max(round(rate * _BURST_S), _LEAST_BURST))


class Misses:
    """An entry gives a miss the MAC that the router would have written: a tag, or a real one."""

    def __init__(self, site: Site, router: Router, tags: Tags) -> None:
        self._router, self._tags, self._number = router, tags, tags.number
        self._max_mbps = site.config.cache.max_miss_mbps
        self._first = tables = site.tables
        self._adjacencies, self._outbox = site.adjacencies, site.outbox
        self.labels = Labels()
        self.tables = WantedState(ha=tables.ha) if router.miss_switch else tables
        """Those of the switch that holds `cache_miss`."""
        # No backup group has the number 0, so no other tag is this one.
        self.tag: Mac = tags.layout.pack({})
        self.next_hop: Address | None = None
        self._slots: list[Slot] = []
        self._actions: dict[Mac, Action] = {}
        self._real: dict[Label, Mac | None] = {}
        self.adopted: list[Prefix] = []
        """Found in the switch. Some may be for prefixes that are gone."""
        self.adopted_locals: list[Prefix] = []
        """Those that may be the router's own, which only its table can tell."""
        self.complete = False
        self.on_found: Callable[[Prefix, Mac], None] = lambda prefix, mac: None
        """Told of each entry that the first switch to be read has, with another MAC than ours."""
        self._has_read = False
        self.tables.miss_adopters.append(self.adopt)
        if miss_switch := router.miss_switch:
            tables.put(*port_role.slot(miss_switch.port), port_role.router_port(tags.number))
            uplink = miss_path.slot(port=miss_switch.uplink, tag=self.tag)
            self.tables.put(*uplink, miss_path.look_up_and_return(tags.number))

    @property
    def path_key(self) -> Key:
        return miss_path.key(port=self._router.port, tag=self.tag)

    def claim(self, now: float, adopting: bool = False) -> None:
        """Take the default route's virtual next hop, once a switch has told us which are free."""
        if self.next_hop or not (adopting or self._first.connected):
            return
        # A standby takes only the primary's, and a switch that we have not read may hold one.
        unsure = self._first.ha.standby or self._first.out_of_reach
        if unsure and self.tag not in self._tags.pool.resting:
            return
        lease = self._tags.pool.take(self.tag)
        if lease is None:
            self._outbox.warn_rarely(
                f"default of {self._number}",
                f"{self._router.name}: no virtual next hop is left for the cache's default route, "
                "so the router gets no routes. Raise max_virtual_next_hops, or widen the pool.",
                now,
            )
            return
        self.next_hop = lease.address
        path, meter = miss_path.look_up(self._number), _meter(self._max_mbps)
        if self._router.miss_switch:
            path = miss_path.detour(self._router.miss_switch.port)
        answer = arp_responder.slot(router=self._number, target=make_prefix(lease.address, 32))
        self._slots = [(Table.MISS_PATH, self.path_key), answer]
        self._first.put(*self._slots[0], path._replace(meter=meter))
        self._first.put(*answer, arp_responder.answer_with(self.tag))
        self._adjacencies.reserve(self.tag)

    @property
    def open(self) -> bool:
        """Whether a packet that takes the default route gets to `cache_miss` and on from there."""
        first, last = self._slots, self._slots
        if miss_switch := self._router.miss_switch:
            first = [*first, port_role.slot(miss_switch.port)]
            last = [miss_path.slot(port=miss_switch.uplink, tag=self.tag)]
        statuses = self._first.status(first), self.tables.status(last)
        return bool(self._slots) and statuses == (EntryStatus.INSTALLED, EntryStatus.INSTALLED)

    @property
    def unread(self) -> bool:
        return any(reconciler.unread for reconciler in self.tables.reconcilers)

    @property
    def unwritten(self) -> int:
        """Entries on their way to the switch."""
        reconcilers = self.tables.reconcilers
        return max(max(len(m.behind[Table.CACHE_MISS]) - len(m.refused), 0) for m in reconcilers)

    @property
    def in_step(self) -> bool:
        """Whether `cache_miss` can be written, and has all that it will take."""
        tables = self.tables
        return tables.connected and not (tables.out_of_reach or self.unread or self.unwritten)

    def coming(self, prefixes: Iterable[Prefix]) -> bool:
        slots = (cache_miss.slot(router=self._number, prefix=prefix) for prefix in prefixes)
        return self.tables.status(slots) is EntryStatus.PENDING

    def action(self, advert: Advert | None) -> Action | None:
        if advert is None:
            return None
        if advert.tag:
            return self._send_as(advert.tag.mac)
        mac = self._adjacencies.macs.get(advert.next_hop)
        self._real.setdefault(self.labels.of(advert.next_hop), mac)
        return self._send_as(mac)

    def _send_as(self, mac: Mac | None) -> Action:
        if mac is None:
            return NO_ROUTE
        if mac not in self._actions:
            self._actions[mac] = cache_miss.send_as(mac)
        return self._actions[mac]

    def action_of(self, label: Label) -> Action | None:
        """For a real next hop, and None for a virtual one."""
        return self._send_as(self._real[label]) if label in self._real else None

    def put(self, prefix: Prefix, action: Action | None, ahead: bool = False) -> None:
        table, key = cache_miss.slot(router=self._number, prefix=prefix)
        self.tables.put(table, key, action)
        if ahead:
            self.tables.hasten(table, key)

    def put_mac(self, prefix: Prefix, mac: Mac) -> None:
        self.put(prefix, self._send_as(mac))

    def mac_for(self, prefix: Prefix) -> Mac | None:
        action = cache_miss.get(self.tables.wanted, router=self._number, prefix=prefix)
        return cache_miss.mac_of(action) if action else None

    def moved(self) -> bool:
        """Whether a real next hop has another MAC than its entries give."""
        macs, next_hops = self._adjacencies.macs, self.labels.next_hops
        before = self._real
        self._real = {label: macs.get(next_hops[label]) for label in before}
        return before != self._real

    def adopt(self, held: Mapping[Key, Action]) -> Iterator[None]:
        """Keep what the switch holds until the peers' tables are in. After that we know better."""
        wanted = self.tables.wanted[Table.CACHE_MISS]
        first, self._has_read = not self._has_read, self._has_read or bool(held)
        for key, action in held.items():
            if self.complete and not first:
                return
            yield
            entry, mac = cache_miss.read(key), cache_miss.mac_of(action)
            if entry.router != self._number:
                continue
            if key in wanted:
                if first and mac is not None and action != wanted[key]:
                    self.on_found(entry.prefix, mac)
            elif not self.complete:
                self.tables.put(Table.CACHE_MISS, key, self._send_as(mac))
                self.adopted.append(entry.prefix)

    def drop_orphans(self, table: FullTable) -> Iterator[None]:
        while self.adopted:
            prefix = self.adopted.pop()
            if cache_miss.get(self.tables.wanted, router=self._number, prefix=prefix) == NO_ROUTE:
                self.adopted_locals.append(prefix)
            elif table.get(prefix) == MISS:
                self.put(prefix, None)
            yield
        self.complete = True

    def drop_old_locals(self, table: FullTable) -> Iterator[None]:
        while self.adopted_locals:
            if table.get(prefix := self.adopted_locals.pop()) == MISS:
                self.put(prefix, None)
            yield


class MissSwitch:
    """Stands in for the engine towards a miss switch's link."""

    def __init__(self, settings: cache.MissSwitchConfig, misses: Misses, outbox: Outbox) -> None:
        self.settings = Switch.model_construct(**dict(settings))
        self._misses = misses
        self.tables = misses.tables
        self.outbox = outbox

    def adopt(self, found: Found, now: float) -> None:
        deque(self._misses.adopt(found.get(Table.CACHE_MISS, {})), maxlen=0)

    def switch_connected(self, switch: int, found: Found) -> None:
        self.tables.reconcilers[switch].connect(found)

    def switch_lost(self, switch: int) -> None:
        self.tables.reconcilers[switch].disconnect()

    def written(self, switch: int, results: list[tuple[Write, Result]], now: float) -> None:
        for write, result in results:
            self.tables.reconcilers[switch].finish(write, result, now)

    def pipeline_found(self, switch: int, first_release: bool) -> None:
        """`cache_miss` is the same in every release."""
