"""The switch's side of the cache: the default route's tag, and `cache_miss` with every prefix."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping

from supercharger.config import Router, Switch, cache
from supercharger.core.cache.full_table import MISS, FullTable, Label, Labels
from supercharger.core.dataplane.entries import Action, Found, Key, Meter, Slot, Table
from supercharger.core.dataplane.families import tables_of
from supercharger.core.dataplane.reconciler import UNAUDITED, Result, Write
from supercharger.core.dataplane.schema import cache_miss, miss_path, port_role
from supercharger.core.dataplane.state import EntryStatus, WantedState
from supercharger.core.routing.site import Site
from supercharger.core.tags.adverts import Advert
from supercharger.core.tags.table import Tags
from supercharger.model.addresses import Address, Mac, Prefix, host_prefix

NO_ROUTE = cache_miss.no_route()

_BURST_S = 0.1
_LEAST_BURST = 10_000
"""Bytes, so that a jumbo frame passes at any rate."""


def _meter(mbps: float | None) -> Meter | None:
    if mbps is None:
        return None
    rate = round(mbps * 1e6 / 8)
    return Meter(rate, max(round(rate * _BURST_S), _LEAST_BURST))


class MissSwitch:
    """Stands in for the engine towards a miss switch's link. It serves both families."""

    def __init__(self, settings: cache.MissSwitchConfig, site: Site) -> None:
        self.settings = Switch.model_construct(**dict(settings))
        self.tables = WantedState(ha=site.tables.ha)
        self.outbox = site.outbox

    def adopt(self, found: Found, now: float) -> None:
        for table, adopt in self.tables.miss_adopters:
            deque(adopt(found.get(table, {})), maxlen=0)

    def switch_connected(self, switch: int, found: Found) -> None:
        self.tables.reconcilers[switch].connect(found)

    def switch_lost(self, switch: int) -> None:
        self.tables.reconcilers[switch].disconnect()

    def written(self, switch: int, results: list[tuple[Write, Result]], now: float) -> None:
        for write, result in results:
            self.tables.reconcilers[switch].finish(write, result, now)

    def pipeline_found(self, switch: int, first_release: bool) -> None:
        """`cache_miss` is the same in every release."""


class Misses:
    """An entry gives a miss the MAC that the router would have written: a tag, or a real one."""

    def __init__(self, site: Site, router: Router, tags: Tags, own: MissSwitch | None) -> None:
        self.family, self._schema = tags.family, tables_of(tags.family).cache_miss
        self.table = tables_of(tags.family).miss_table
        self._router, self._tags, self._number = router, tags, tags.number
        self._max_mbps = site.config.cache.max_miss_mbps
        self._first = tables = site.tables
        self._adjacencies, self._outbox = site.adjacencies, site.outbox
        self.labels = Labels()
        self.tables = own.tables if own else tables
        """Those of the switch that holds `cache_miss`."""
        # No backup group has the number 0, so no other tag is this one.
        # Both families use it, and so share an entry of `miss_path`, with its meter and counter.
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
        self.tables.miss_adopters.append((self.table, self.adopt))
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
                f"default of {self._number} {self.family}",
                f"{self._router.name}: no virtual next hop is left for the cache's default route, "
                "so the router gets no routes. Raise max_virtual_next_hops, or widen the pool.",
                now,
            )
            return
        self.next_hop = lease.address
        path, meter = miss_path.look_up(self._number), _meter(self._max_mbps)
        if self._router.miss_switch:
            path = miss_path.detour(self._router.miss_switch.port)
        responder = tables_of(self.family).responder
        answer = responder.slot(router=self._number, target=host_prefix(lease.address))
        self._slots = [(Table.MISS_PATH, self.path_key), answer]
        self._first.put(*self._slots[0], path._replace(meter=meter))
        self._first.put(*answer, responder.answer_with(self.tag))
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
        return any(self.table in reconciler.unread for reconciler in self.tables.reconcilers)

    @property
    def unwritten(self) -> int:
        """Entries on their way to the switch."""
        most = 0
        for each in self.tables.reconcilers:
            # Refusals are not counted by table, and the other family's must not hide our entries.
            both = sum(len(each.behind[table]) for table in UNAUDITED) - len(each.refused)
            most = max(most, min(len(each.behind[self.table]), both))
        return most

    @property
    def in_step(self) -> bool:
        """Whether `cache_miss` can be written, and has all that it will take."""
        tables = self.tables
        return tables.connected and not (tables.out_of_reach or self.unread or self.unwritten)

    def coming(self, prefixes: Iterable[Prefix]) -> bool:
        slots = (self._schema.slot(router=self._number, prefix=prefix) for prefix in prefixes)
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
            self._actions[mac] = self._schema.send_as(mac)
        return self._actions[mac]

    def action_of(self, label: Label) -> Action | None:
        """For a real next hop, and None for a virtual one."""
        return self._send_as(self._real[label]) if label in self._real else None

    def put(self, prefix: Prefix, action: Action | None, ahead: bool = False) -> None:
        table, key = self._schema.slot(router=self._number, prefix=prefix)
        self.tables.put(table, key, action)
        if ahead:
            self.tables.hasten(table, key)

    def put_mac(self, prefix: Prefix, mac: Mac) -> None:
        self.put(prefix, self._send_as(mac))

    def mac_for(self, prefix: Prefix) -> Mac | None:
        action = self._schema.get(self.tables.wanted, router=self._number, prefix=prefix)
        return self._schema.mac_of(action) if action else None

    def moved(self) -> bool:
        """Whether a real next hop has another MAC than its entries give."""
        macs, next_hops = self._adjacencies.macs, self.labels.next_hops
        before = self._real
        self._real = {label: macs.get(next_hops[label]) for label in before}
        return before != self._real

    def adopt(self, held: Mapping[Key, Action]) -> Iterator[None]:
        """Keep what the switch holds until the peers' tables are in. After that we know better."""
        wanted = self.tables.wanted[self.table]
        first, self._has_read = not self._has_read, self._has_read or bool(held)
        for key, action in held.items():
            if self.complete and not first:
                return
            yield
            entry, mac = self._schema.read(key), self._schema.mac_of(action)
            if entry.router != self._number:
                continue
            if key in wanted:
                if first and mac is not None and action != wanted[key]:
                    self.on_found(entry.prefix, mac)
            elif not self.complete:
                self.tables.put(self.table, key, self._send_as(mac))
                self.adopted.append(entry.prefix)

    def drop_orphans(self, table: FullTable) -> Iterator[None]:
        while self.adopted:
            prefix = self.adopted.pop()
            if self._schema.get(self.tables.wanted, router=self._number, prefix=prefix) == NO_ROUTE:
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
