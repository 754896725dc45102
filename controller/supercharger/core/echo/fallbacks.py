"""The entries of `fallback`: where each group's packets go if their next hop's echoes stop."""

from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Table
from supercharger.core.dataplane.state import WantedState
from supercharger.core.routing.neighbours import Health
from supercharger.core.tags.groups import Group, Groups


class Fallbacks:
    def __init__(self, tables: WantedState, groups: Groups) -> None:
        self._tables, self._groups = tables, groups
        self._wanted = False
        self._outdated: list[Group] = []
        groups.on_change = self._write

    def want(self, wanted: bool) -> None:
        """Without echoes the table stays empty."""
        if wanted != self._wanted:
            self._wanted = wanted
            for group in self._groups.by_hops.values():
                self._write(group)

    def outdate(self) -> None:
        """A next hop's health has changed. The failover itself goes first."""
        if self._wanted:
            self._outdated = list(self._groups.by_hops.values())

    def work(self, limit: int) -> bool:
        groups, self._outdated[-limit:] = self._outdated[-limit:], []
        for group in groups:
            if self._groups.by_hops.get(group.hops) is group:
                self._write(group)
        return bool(groups)

    def _write(self, group: Group) -> None:
        action = None
        if self._wanted and self._groups.by_hops.get(group.hops) is group:
            live = [hop for hop in group.hops if hop.health is not Health.DOWN]
            live.sort(key=lambda hop: (hop.silent, hop.health))
            best, second, *_ = [hop.number for hop in live] + [0, 0]
            action = schema.fallback.fall_back_on(best=best, second=second)
        self._tables.put(Table.FALLBACK, schema.fallback.key(group.id), action)
