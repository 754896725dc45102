"""What the router has been sent, and when it can be trusted to have it."""

from collections import Counter, defaultdict
from collections.abc import Mapping

from supercharger.core.cache.entries import Entries
from supercharger.core.cache.full_table import MISS, Label
from supercharger.core.cache.miss_path import Misses
from supercharger.core.routing.adj_rib_out import AdjRibOut
from supercharger.core.routing.site import Site
from supercharger.core.tags.adverts import Advert
from supercharger.model.addresses import Address, Prefix
from supercharger.model.events import Update
from supercharger.model.routes import NO_ADVERTISE, ORIGINS, Attributes

_INCOMPLETE = ORIGINS.index("INCOMPLETE")


def made_up(next_hop: Address) -> Attributes:
    return Attributes(next_hop, (), _INCOMPLETE, local_pref=100, communities=(NO_ADVERTISE,))


class Fib:
    def __init__(self, site: Site, limit: int, out: AdjRibOut[Advert], misses: Misses) -> None:
        self._settings, self._outbox = site.config.cache, site.outbox
        self.limit, self.default_route = limit, misses.family.default_route
        self.out, self._misses, self._labels = out, misses, misses.labels
        self.begin_session({})

    def begin_session(self, inherited: dict[Prefix, Label]) -> None:
        self.entries = Entries()
        self.has_default = False
        self.uses: Counter[Label] = Counter()
        self.inherited = inherited
        """Sent in an earlier session. The router may keep them until our End-of-RIB."""
        self.unsettled: dict[Prefix, float] = {}
        self._leaving: set[Prefix] = set()
        self._busy_until = 0.0
        self._outgoing: dict[Prefix, None] = {}

    @property
    def room(self) -> int:
        return self.limit - len(self.entries) - len(self._leaving) - len(self.inherited)

    def set(self, prefix: Prefix, label: Label | None) -> None:
        """Change an entry, or with None withdraw it. It goes out with `flush`."""
        old = self.entries.labels.get(prefix)
        if old is not None:
            self.uses[old] -= 1
        if label is None:
            self._leaving.add(prefix)
        else:
            self.uses[label] += 1
            self._leaving.discard(prefix)
        self.inherited.pop(prefix, None)
        self.entries.set(prefix, label)
        self._outgoing[prefix] = None

    def resend(self, prefix: Prefix) -> None:
        if prefix in self.entries.labels:
            self._outgoing[prefix] = None

    def send_default(self) -> None:
        self.has_default = True
        self._outgoing[self.default_route] = None

    def settled_after(self, writes: int, now: float) -> float:
        """When the router will have made that many more changes, after all that it was sent."""
        self._busy_until = max(self._busy_until, now) + writes / self._settings.router_writes_per_s
        return self._busy_until + self._settings.settle_time_s

    def settle(self, now: float, limit: int) -> bool:
        if not self.unsettled:
            return False
        due: list[Prefix] = []
        for prefix, at in self.unsettled.items():
            if at > now or len(due) == limit:
                break
            due.append(prefix)
        for prefix in due:
            del self.unsettled[prefix]
            self._leaving.discard(prefix)
        return bool(due)

    def flush(self, now: float) -> int:
        outgoing, self._outgoing = self._outgoing, {}
        at = self.settled_after(len(outgoing), now)
        updates: dict[Attributes | None, list[Prefix]] = defaultdict(list)
        for prefix in outgoing:
            updates[self.attributes(prefix)].append(prefix)
            self.unsettled.pop(prefix, None)
            self.unsettled[prefix] = at
        router = self.out.neighbour.address
        for attributes, prefixes in updates.items():
            routes = (prefixes, ()) if attributes else ((), prefixes)
            self._outbox.add(Update(router, attributes, *routes))
        return len(outgoing)

    def attributes(self, prefix: Prefix) -> Attributes | None:
        """An entry that is a real route as it stands has that route's attributes."""
        label = MISS if prefix == self.default_route else self.entries.labels.get(prefix)
        next_hop = None if label is None else self.next_hop(label)
        if next_hop is None:
            return None
        advert = self.out.sent.get(prefix)
        return advert.attributes if advert and advert.next_hop == next_hop else made_up(next_hop)

    def next_hop(self, label: Label) -> Address | None:
        return self._misses.next_hop if label == MISS else self._labels.next_hops[label]

    @property
    def everything(self) -> Mapping[Prefix, Label]:
        """All that the router may hold."""
        return self.inherited | self.entries.labels
