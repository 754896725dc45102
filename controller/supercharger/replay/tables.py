"""Table dumps: regrouped for the engine, and told from the earlier ones that they replace."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from operator import lt
from typing import NamedTuple

from supercharger.bgp.recordings.records import Rows, best_path
from supercharger.core.routing.adj_rib_in import NO_ROUTES, AdjRibIn
from supercharger.core.routing.site import Site
from supercharger.model.addresses import Address, Family, Prefix, prefix_family
from supercharger.model.events import Update
from supercharger.model.routes import Attributes

GAP_S = 30
"""Text does not mark where a table starts, but its time jumps."""


class _Listed(NamedTuple):
    """One peer's routes, in the order of the dump."""

    asn: int
    prefixes: list[Prefix]
    attributes: list[Attributes | None]

    def routes(self) -> Iterable[tuple[Prefix, Attributes | None]]:
        """One for each prefix."""
        listed = zip(self.prefixes, self.attributes, strict=True)
        # Most dumps are sorted, which shows without a dictionary that no prefix comes twice.
        if all(map(lt, self.prefixes, self.prefixes[1:])):
            return listed
        routes: dict[Prefix, Attributes | None] = {}
        for prefix, attributes in listed:
            if (other := routes.setdefault(prefix, attributes)) is not attributes:
                # A peer's several paths to a prefix stand together. Any other is newer.
                if other and attributes and next(reversed(routes)) == prefix:
                    routes[prefix] = best_path([other, attributes])
                else:
                    routes[prefix] = attributes
        return routes.items()


class Dump:
    """A dump lists routes by prefix. Regrouped by peer and attributes, as BGP would send them,
    they take a fraction of the engine's calls."""

    def __init__(self) -> None:
        self._peers: dict[Address, _Listed] = {}
        self.size = 0

    def add(self, update: Update, asn: int) -> None:
        peer, attributes, prefixes, _ = update
        listed = self._peers.get(peer) or self._peers.setdefault(peer, _Listed(asn, [], []))
        for prefix in prefixes:
            listed.prefixes.append(prefix)
            listed.attributes.append(attributes)
        self.size += 1

    def add_rows(self, rows: Rows) -> None:
        peers = self._peers
        for peer, asn, attributes, prefix in zip(*rows, strict=True):
            listed = peers.get(peer) or peers.setdefault(peer, _Listed(asn, [], []))
            listed.prefixes.append(prefix)
            listed.attributes.append(attributes)
        self.size += len(rows.prefixes)

    def take(self) -> Iterator[tuple[Update, int]]:
        self.size = 0
        for peer in list(self._peers):
            listed = self._peers.pop(peer)
            # The readers share equal attributes, and an identity is quicker to hash.
            alike: dict[int, list[Prefix]] = {}
            distinct = []
            last: object = alike
            for prefix, attributes in listed.routes():
                if attributes is not last:
                    last, prefixes = attributes, alike.setdefault(id(attributes), [])
                    if not prefixes:
                        distinct.append(attributes)
                prefixes.append(prefix)
            for attributes, prefixes in zip(distinct, alike.values(), strict=True):
                yield tuple.__new__(Update, (peer, attributes, prefixes, ())), listed.asn


class Succession:
    """Finds the routes that a later dump no longer has.

    A dump is a later one if most of its routes are known, or if it has a head and a later time.
    Any other is another part of the same table, or another router's.
    """

    def __init__(self, site: Site) -> None:
        self._site = site
        self._earlier: list[set[Address]] = []
        """The peers of each table so far."""
        self._time = 0.0
        self._start()

    def _start(self) -> None:
        self.has_head = False
        self._peers: set[Address] = set()
        self._families: set[Family] = set()
        self._listed: dict[Address, set[Prefix]] = {}
        """For the peers that had routes before this table."""
        self._routes = self._repeated = 0

    def _ribs(self) -> tuple[AdjRibIn, ...]:
        return self._site.rib, self._site.own_rib, self._site.import_policy.rejected

    def add(self, update: Update) -> None:
        """Call this before the engine hears of it."""
        peer, _, prefixes, _ = update
        if peer not in self._peers:
            self._peers.add(peer)
            known = self._site.neighbours.get(peer)
            if known and any(channel.prefixes for channel in known.channels):
                self._listed[peer] = set()
        if peer in self._listed:
            name, table = self._site.neighbours[peer].name, self._site.rib.table
            self._listed[peer].update(prefixes)
            self._families.update(map(prefix_family, (min(prefixes), max(prefixes))))
            self._routes += len(prefixes)
            for prefix in prefixes:
                routes = table.get(prefix, NO_ROUTES).routes
                self._repeated += any(route.session.neighbour.name == name for route in routes)

    def end(self, time: float) -> list[Update]:
        """The withdrawals that the table implies."""
        peers, gone = self._peers, []
        if self._listed and (
            2 * self._repeated > self._routes or (self.has_head and time > self._time)
        ):
            # A peer that has vanished is in an earlier table with most of this one's peers.
            same = (each for each in self._earlier if 2 * len(each & peers) > len(peers))
            gone = self._stale({*self._listed}.union(*(each - peers for each in same)))
        if peers:
            self._time = time
            self._earlier += [peers] * (peers not in self._earlier)
        self._start()
        return gone

    def _stale(self, peers: set[Address]) -> list[Update]:
        neighbours = self._site.neighbours
        senders = {neighbours[peer].name: peer for peer in peers if peer in neighbours}
        stale: dict[tuple[Address, Family], list[Prefix]] = defaultdict(list)
        for rib in self._ribs():
            for prefix, routes in rib.table.items():
                for route in routes.routes:
                    peer = senders.get(route.session.neighbour.name)
                    if peer is not None and prefix not in self._listed.get(peer, ()):
                        stale[peer, prefix_family(prefix)].append(prefix)
        return [
            Update(peer, None, (), prefixes)
            for (peer, family), prefixes in stale.items()
            if family in self._families
        ]
