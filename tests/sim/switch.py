"""A switch's entries, and where they send a frame."""

from supercharger.core.dataplane.entries import Table
from supercharger.core.dataplane.reconciler import Operation, Result, no_entries
from supercharger.core.dataplane.trace import Exit, changed, follow, resolve
from tests.sim.echoes import Levels
from tests.sim.families import as_in_miss_table, miss_table
from tests.sim.fib import covers
from tests.sim.hosts import HOSTS, OWNERS, PEERS


class Switch:
    def __init__(self):
        self.entries = no_entries()
        self.whole = True
        """False from a reboot until it has been refilled."""
        self.unreachable_until = 0
        self.writes = 0
        self._exits, self._misses = {}, {}
        self.levels = Levels()

    def echo(self, order, is_alive):
        """Obey an order, or without one carry some traffic. Returns the reports."""

        def round_trip(mac):
            return 0.001 if is_alive(OWNERS[mac]) else None

        levels, dead = self.levels, self.levels.dead
        if order:
            reports = levels.obey(self.entries, order, round_trip)
        else:
            reports = levels.traffic(self.entries, round_trip)
        if dead != levels.dead:
            self.writes += 1
            self._exits.clear()
        return reports

    def apply(self, write):
        entries = self.entries[write.table]
        if (write.key in entries) == (write.operation is Operation.INSERT):
            return Result.EXISTS if write.key in entries else Result.MISSING
        self.writes += 1
        if not write.table.too_large_to_audit:
            self._exits.clear()
        elif write.operation is not Operation.MODIFY:
            self._misses.clear()
        if write.action is None:
            del entries[write.key]
        else:
            entries[write.key] = write.action
        return Result.DONE

    def read(self, tables):
        return {table: dict(self.entries[table]) for table in tables}

    def after(self, changes):
        switch = Switch()
        switch.entries = changed(self.entries, changes)
        return switch

    def answer(self, router, next_hop):
        """The MAC that it gives in answer to ARP."""
        return resolve(self.entries, router.number, next_hop)

    def is_miss(self, router, mac):
        return (HOSTS[router.name], mac) in self.entries[Table.MISS_PATH]

    def exit_for(self, router, mac, address):
        """The host that gets this frame. None if it is dropped for want of a route."""
        if self.is_miss(router, mac):
            misses, asked = self.entries[miss_table()], (router.number, address)
            if asked not in self._misses:
                keys = ((router.number, as_in_miss_table(prefix)) for prefix in covers(address))
                self._misses[asked] = next(filter(misses.__contains__, keys), None)
            action = misses.get(self._misses[asked])
            if action is None or action.name == "no_route":
                return None
            (mac,) = action.arguments
        if (router.name, mac) not in self._exits:
            self._exits[router.name, mac] = self._follow(router, mac)
        return self._exits[router.name, mac]

    def _follow(self, router, mac):
        if mac in OWNERS and router.name not in PEERS:
            return OWNERS[mac]
        way = follow(self.entries, HOSTS[router.name], mac).exit
        way = self.levels.exit(self.entries, router.number, mac, way)
        if mac in OWNERS and not isinstance(way, Exit):
            return None
        assert isinstance(way, Exit), f"the switch drops {router.name}'s tag {mac:x}: {way.name}"
        return OWNERS[way.mac]
