"""The links that are taken to have failed, and their rules in `fast_reroute`."""

from dataclasses import dataclass

from supercharger.core import notes
from supercharger.core.hops import Hop
from supercharger.core.layout import Layout
from supercharger.core.neighbours import Health
from supercharger.core.stages import Action, Key, Slot, Table
from supercharger.core.swift.bursts import Burst
from supercharger.core.swift.codes import Codes, Detour
from supercharger.core.swift.links import Link
from supercharger.core.tables import Standing, Tables

MAX_REROUTES = 512
_TOP_PRIORITY = 100


@dataclass(slots=True)
class Reroute:
    peer: str
    ends: tuple[int, int]
    """As that peer's paths have them: the near one first."""
    burst: Burst
    inferred_at: float
    withdrawals: int = 0
    """The burst's, at the first inference that named this link."""
    score: float = 0
    burst_share: float = 0
    withdrawn_share: float = 0
    prefixes: int = 0
    installed_at: float | None = None


class Reroutes:
    def __init__(self, layout: Layout, tables: Tables, codes: Codes) -> None:
        self._layout = layout
        self._tables = tables
        self._codes = codes
        codes.on_change = self._write
        self.by_cause: dict[tuple[str, Link], Reroute] = {}
        self.rules: dict[Link, dict[Key, Hop]] = {}

    def add(self, link: Link, reroute: Reroute) -> None:
        self.by_cause.pop((reroute.peer, link), None)
        if len(self.by_cause) >= MAX_REROUTES:
            # Links without a code have no rule, and there are fewer codes than this.
            causes = (cause for cause in self.by_cause if cause[1] not in self.rules)
            self.remove(*next(causes, next(iter(self.by_cause))))
        self.by_cause[reroute.peer, link] = reroute
        self._write(link)

    def remove(self, peer: str, link: Link) -> None:
        del self.by_cause[peer, link]
        self._write(link)

    def steer(self) -> None:
        for link in {link for _, link in self.by_cause}:
            self._write(link)

    def without(self, dead: Hop) -> dict[Slot, Action | None]:
        rules = (rule for rules in self.rules.values() for rule in rules.items())
        return {(Table.FAST_REROUTE, key): None for key, hop in rules if hop is dead}

    def if_failed(self, link: Link) -> dict[Slot, Action | None]:
        """What would be written if this link were taken to have failed."""
        wanted = self._wanted(link).items()
        return {(Table.FAST_REROUTE, key): _action(link, hop) for key, hop in wanted}

    def written(self, now: float) -> None:
        for (_, link), reroute in self.by_cause.items():
            if reroute.installed_at is None and link in self.rules:
                slots = ((Table.FAST_REROUTE, key) for key in self.rules[link])
                if self._tables.standing(slots) is Standing.HELD:
                    reroute.installed_at = now

    def _wanted(self, link: Link) -> dict[Key, Hop]:
        # A peer in hold-down may not have its routes back yet.
        detours = self._codes.in_use(link)
        return {
            self._key(detour): detour.hop for detour in detours if detour.hop.health is Health.UP
        }

    def _key(self, detour: Detour) -> Key:
        # The nearest failed link decides: a way round a further one may still cross it.
        return *self._layout.match(detour.fields), _TOP_PRIORITY - detour.depth

    def _write(self, link: Link) -> None:
        failed = any(link == other for _, other in self.by_cause)
        old, new = self.rules.pop(link, {}), self._wanted(link) if failed else {}
        for key in old.keys() - new.keys():
            self._tables.remove(Table.FAST_REROUTE, key, urgent=True)
        for key, hop in new.items():
            # A next hop's entry may be on its way. The rule then follows it in the bulk.
            ready = self._tables.standing([hop.slot]) is Standing.HELD
            self._tables.put(Table.FAST_REROUTE, key, _action(link, hop), urgent=ready)
        if new:
            self.rules[link] = new


def _action(link: Link, hop: Hop) -> Action:
    return Action("reroute", (hop.number,), notes.write(link=link))
