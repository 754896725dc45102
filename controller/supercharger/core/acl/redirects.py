"""The peers that rules forward to, and their entries in `acl_peer`."""

from collections.abc import Set
from dataclasses import dataclass

from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Action, Found, Slot, Table, exact
from supercharger.core.dataplane.metadata import AddressMetadata
from supercharger.core.dataplane.state import EntryStatus, WantedState
from supercharger.core.l2.adjacencies import Adjacencies
from supercharger.core.routing.neighbours import Health
from supercharger.core.routing.next_hops import NextHop, NextHops
from supercharger.model.addresses import Address, Prefix
from supercharger.model.five_tuple import ternary

_EXEMPT = schema.acl_peer.no_action()


@dataclass(slots=True)
class _Target:
    hop: NextHop
    own_port: Slot | None = None
    """The entry that exempts what comes from the peer's own port."""
    diverting: bool = False

    @property
    def slot(self) -> Slot:
        return schema.acl_peer.slot(peer=exact(self.hop.address), priority=1)

    @property
    def trusted(self) -> bool:
        owner = self.hop.owner
        return owner is not None and owner.effective_health is self.hop.health is Health.UP


class Redirects:
    def __init__(
        self, tables: WantedState, hops: NextHops, adjacencies: Adjacencies, subnet: Prefix
    ) -> None:
        self._tables = tables
        self._hops = hops
        self._adjacencies = adjacencies
        self._segment = schema.acl_peer.slot(dst=ternary(subnet), priority=3)
        self._targets: dict[Address, _Target] = {}

    def diverting(self, peer: Address) -> bool:
        return peer in self._targets and self._targets[peer].diverting

    def adopt(self, found: Found, named: Set[Address]) -> None:
        for key, action in schema.next_hop.entries(found):
            facts = AddressMetadata.decode(action.metadata)
            if (
                facts
                and facts.address in named
                and (target := self._hold(facts.address, key.next_hop))
            ):
                target.diverting = target.slot[1] in found[Table.ACL_PEER]
        self.keep(named)

    def keep(self, named: Set[Address]) -> None:
        """Have entries for just these peers, as far as it is known where they are."""
        self._tables.put(*self._segment, _EXEMPT if named else None)
        for address in self._targets.keys() - named:
            target = self._targets.pop(address)
            self._tables.remove(*target.slot)
            self._exempt(target, None)
            self._hops.release(target.hop)
        for address in named - self._targets.keys():
            self._hold(address)
        for address, target in self._targets.items():
            if place := self._adjacencies.locate(address):
                self._exempt(
                    target,
                    schema.acl_peer.slot(peer=exact(address), port=exact(place[1]), priority=2),
                )
        self.steer(urgent=False)

    def _hold(self, address: Address, number: int | None = None) -> _Target | None:
        hop = self._hops.by_address.get(address)
        if hop and hop.owner and self._hops.located(hop) and self._hops.hold(hop, number):
            self._targets[address] = _Target(hop)
        return self._targets.get(address)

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
        session = target.hop.owner and target.hop.owner.session
        if not (session and session.complete and target.own_port):
            return False
        needed = target.hop.slot, self._segment, target.own_port
        return self._tables.status(needed) is EntryStatus.INSTALLED

    def without(self, dead: NextHop) -> dict[Slot, Action | None]:
        return {self._targets[dead.address].slot: None} if self.diverting(dead.address) else {}
