"""What every part of an engine shares: the config, the switch's state, neighbours and routes."""

from supercharger.config import Config, Peer, Router
from supercharger.config.beside import BesideConfig
from supercharger.core.dataplane.state import WantedState
from supercharger.core.l2.adjacencies import Adjacencies
from supercharger.core.l2.arp import Arp
from supercharger.core.l2.links import LinkAdjacencies, Segments
from supercharger.core.outputs import Outbox
from supercharger.core.routing.import_policy import ImportPolicy
from supercharger.core.routing.neighbours import Neighbour
from supercharger.core.routing.next_hops import NextHops
from supercharger.core.routing.paths import PathRib
from supercharger.core.routing.update_delay import UpdateDelay
from supercharger.model.addresses import Address, is_ipv6


class Site:
    def __init__(self, config: Config, now: float) -> None:
        self.config = config
        """A reload replaces it, so keep no copy of a key that can be reloaded."""
        self.began_at = now
        self.outbox = Outbox()
        self.tables = WantedState(len(config.switches))
        beside = isinstance(config, BesideConfig) and Segments(config.links, self.tables)
        self.segments = beside or None
        """Beside the router, one for each link. In line there is only the switch's own."""
        self.adjacencies: Adjacencies = (
            LinkAdjacencies(self.tables, beside)
            if beside
            else Adjacencies(self.tables, config.hosts)
        )
        self.hops = NextHops(self.tables, self.adjacencies)
        self.neighbours: dict[Address, Neighbour] = {}
        self.import_policy = ImportPolicy(config, self.hops, self.outbox)
        self.rib, self.own_rib = self.import_policy.from_peers, self.import_policy.from_routers
        if beside:
            # These routes have been through the router's policy, and meet none of ours.
            self.rib = PathRib(self.import_policy.release_hop)
        self.peers = {} if beside else self.neighbours
        """Has those whose routes are in `rib`. Beside the router, we have no session with them."""
        self.update_delay = UpdateDelay(config)
        self.controllers = [*config.controller.addresses.values()]
        self.controllers += [config.standby.partner] if config.standby else []
        self.adjacencies.needed = self._needed
        self.arp = Arp(config, self.tables, self.adjacencies, self.outbox)
        self.forwarding_preserved = True
        """False only from finding the switch empty until a router has been told so. Neighbours
        ask before the switch has been read, and a no makes them drop our routes."""

    @property
    def can_probe(self) -> bool:
        return any(reconciler.connected for reconciler in self.tables.reconcilers)

    def add_neighbour(self, settings: Router | Peer, internal: bool, now: float) -> Neighbour:
        neighbour = self.neighbours[settings.address] = Neighbour(
            settings, settings.address, internal, expected_by=now + self.config.timers.recovery_s
        )
        if not neighbour.is_router:
            hop = self.hops.get(neighbour.address)
            hop.owner, hop.peers[neighbour] = neighbour, 0
        return neighbour

    def pair_channels(self) -> None:
        """Call this when the role has made a neighbour of each of the config's channels."""
        known = self.neighbours
        for settings in self.config.neighbours:
            channels = [known[a] for a in settings.channel_addresses.values() if a in known]
            for channel in channels:
                channel.sibling = next((each for each in channels if each is not channel), None)
                channel.carried = {}
                # A channel that a reload has added to a drained peer is drained too.
                channel.drained = any(each.drained for each in channels)
            for address, carried in settings.bgp_sessions.items():
                if address in known and (len(channels) > 1 or is_ipv6(address)):
                    known[address].carried = {f: known[a] for f, a in carried.items() if a in known}

    def use_config(self, config: Config) -> None:
        """Take on the pins and ports of a reloaded config."""
        self.config = config
        self.import_policy.use_config(config)
        self.adjacencies.pin(config.hosts)
        self.hops.moved(self.hops.by_address)
        self.arp.rewire(config)

    def _needed(self, address: Address) -> bool:
        known = self.neighbours, self.hops.by_address, self.adjacencies.pins, self.controllers
        return any(address in each for each in known)
