"""The peers that rules forward to, and their entries in `acl_peer` and `acl_peer6`."""

from collections.abc import Set
from dataclasses import dataclass

from supercharger.core.acl.rules import handle_of
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import ANY, Action, Found, Slot, Ternary, exact
from supercharger.core.dataplane.families import tables_of
from supercharger.core.dataplane.metadata import AddressMetadata
from supercharger.core.dataplane.state import EntryStatus
from supercharger.core.l2.wiring import on_segment
from supercharger.core.routing.neighbours import Health, Neighbour
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.routing.site import Site
from supercharger.model.addresses import Address, Family, value_and_mask

_EXEMPT = schema.acl_peer.no_action()


def _handle(channel: Neighbour) -> Address:
    return handle_of(each.address for each in channel.channels)


@dataclass(slots=True)
class _Target:
    """A peer in one family."""

    channel: Neighbour
    hop: NextHop
    own_port: Slot | None = None
    """The entry that exempts what comes from the peer's own port."""
    diverting: bool = False

    def entry(self, port: Ternary, priority: int) -> Slot:
        table = tables_of(self.channel.family).acl_peer
        return table.slot(peer=exact(_handle(self.channel)), port=port, priority=priority)

    @property
    def slot(self) -> Slot:
        return self.entry(ANY, priority=1)

    @property
    def trusted(self) -> bool:
        return self.channel.effective_health is self.hop.health is Health.UP


class Redirects:
    """Peers are named by their handles."""

    def __init__(self, site: Site) -> None:
        self._site, self._tables, self._hops = site, site.tables, site.hops
        self._segment = [
            tables_of(family).acl_peer.slot(dst=value_and_mask(subnet), priority=3)
            for family in site.config.families
            for subnet in on_segment(site.config, family)
        ]
        self._targets: dict[Neighbour, _Target] = {}

    def channels(self, named: Set[Address]) -> list[Neighbour]:
        neighbours = self._site.peers.values() if named else ()
        return [each for each in neighbours if not each.is_router and _handle(each) in named]

    def diverting(self, peer: Address, family: Family | None = None) -> bool:
        """In that family, or by default in either."""
        return any(
            target.diverting and _handle(channel) == peer and family in (None, channel.family)
            for channel, target in self._targets.items()
        )

    def adopt(self, found: Found, named: Set[Address]) -> None:
        numbers = {
            facts.address: key.next_hop
            for key, action in schema.next_hop.entries(found)
            if (facts := AddressMetadata.decode(action.metadata))
        }
        for channel in self.channels(named):
            number = numbers.get(channel.host_address)
            if number and (target := self._hold(channel, number)):
                table, key = target.slot
                target.diverting = key in found[table]
        self.keep(named)

    def keep(self, named: Set[Address]) -> None:
        """Have entries for just these peers, as far as it is known where they are."""
        for slot in self._segment:
            self._tables.put(*slot, _EXEMPT if named else None)
        channels = self.channels(named)
        for channel in [each for each in self._targets if each not in channels]:
            target = self._targets.pop(channel)
            self._tables.remove(*target.slot)
            self._exempt(target, None)
            self._hops.release(target.hop)
        for channel in channels:
            self._hold(channel)
        for target in self._targets.values():
            if place := self._site.adjacencies.locate(target.hop.address):
                self._exempt(target, target.entry(exact(place[1]), priority=2))
        self.steer(urgent=False)

    def _hold(self, channel: Neighbour, number: int | None = None) -> _Target | None:
        hop = None if channel in self._targets else self._hops.by_address.get(channel.host_address)
        if hop and self._hops.located(hop) and self._hops.hold(hop, number):
            self._targets[channel] = _Target(channel, hop)
        return self._targets.get(channel)

    def _exempt(self, target: _Target, slot: Slot | None) -> None:
        if target.own_port and target.own_port != slot:
            self._tables.remove(*target.own_port)
        if slot:
            self._tables.put(*slot, _EXEMPT)
        target.own_port = slot

    def steer(self, urgent: bool = True) -> None:
        for target in self._targets.values():
            target.diverting = target.trusted and (target.diverting or self._ready(target))
            action = schema.acl_peer.divert(target.hop.number) if target.diverting else None
            self._tables.put(*target.slot, action, urgent)

    def _ready(self, target: _Target) -> bool:
        """A peer counts as up until it fails, so one that has never been seen must be ruled out."""
        session = target.channel.session
        if not (session and session.complete and target.own_port):
            return False
        needed = target.hop.slot, *self._segment, target.own_port
        return self._tables.status(needed) is EntryStatus.INSTALLED

    def without(self, dead: NextHop) -> dict[Slot, Action | None]:
        return {t.slot: None for t in self._targets.values() if t.diverting and t.hop is dead}
