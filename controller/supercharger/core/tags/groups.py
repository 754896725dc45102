"""Backup groups: lists of next hops, of which the first live one gets the traffic."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Action, Slot
from supercharger.core.dataplane.ids import IdAllocator
from supercharger.core.dataplane.metadata import GroupMetadata
from supercharger.core.dataplane.state import WantedState
from supercharger.core.liveness.next_hops import believe_group
from supercharger.core.routing.neighbours import Health
from supercharger.core.routing.next_hops import NextHop, NextHops
from supercharger.model.addresses import Address


@dataclass(eq=False, slots=True)
class Group:
    id: int
    hops: tuple[NextHop, ...]
    active: NextHop
    tags: int = 0

    @property
    def slot(self) -> Slot:
        return schema.backup_group.slot(self.id)

    def choose(self, without: NextHop | None = None) -> NextHop:
        """The first of the healthiest. With none alive there is nothing to gain by moving."""
        live = [hop for hop in self.hops if hop is not without and hop.health is not Health.DOWN]
        return min(live, key=lambda hop: hop.health, default=self.active)


class Groups:
    def __init__(self, tables: WantedState, hops: NextHops, largest_id: int) -> None:
        self._tables = tables
        self._hops = hops
        self.ids = IdAllocator(largest_id)
        self.by_hops: dict[tuple[NextHop, ...], Group] = {}
        self.on_change: Callable[[Group], None] = lambda group: None
        """A group has been made, adopted or removed."""

    def hold(self, hops: tuple[NextHop, ...]) -> Group | None:
        """The group of these located hops, for one more tag. None if numbers have run out."""
        group = self.by_hops.get(hops)
        if group is None:
            if not self.ids.free:
                return None
            held = [hop for hop in hops if self._hops.hold(hop)]
            group_id = self.ids.take(_addresses(hops)) if len(held) == len(hops) else None
            if group_id is None:
                for hop in held:
                    self._hops.release(hop)
                return None
            group = self.by_hops[hops] = Group(group_id, hops, hops[0])
            group.active = group.choose()
            self._write(group)
            self.on_change(group)
        group.tags += 1
        return group

    def adopt(self, group_id: int, hops: tuple[NextHop, ...], active: NextHop) -> Group:
        """Take over a group from the switch, held once more."""
        group = self.by_hops.get(hops)
        clash = (
            group.id != group_id
            if group
            else schema.backup_group.get(self._tables.wanted, group_id)
        )
        if clash or active not in hops or group_id > self.ids.largest:
            raise ValueError(f"backup group {group_id} cannot be adopted")
        if group is None:
            self.ids.claim(group_id)
            for hop in hops:
                self._hops.hold(hop)
            group = self.by_hops[hops] = Group(group_id, hops, active)
        group.tags += 1
        group.active = active
        self._write(group)
        believe_group(hops, active)
        self.on_change(group)
        return group

    def release(self, group: Group) -> None:
        group.tags -= 1
        if not group.tags:
            del self.by_hops[group.hops]
            self._tables.remove(*group.slot)
            self.on_change(group)
            self.ids.give_back(group.id, _addresses(group.hops))
            for hop in group.hops:
                self._hops.release(hop)

    def steer(self, among: Iterable[Group] | None = None) -> None:
        """Point every group at its first live hop, in one urgent batch."""
        for group in self.by_hops.values() if among is None else among:
            hop = group.choose()
            if hop is not group.active:
                group.active = hop
                self._write(group, urgent=True)

    def plan_failure(self, dead: NextHop) -> dict[Slot, Action | None]:
        """What `steer` would write if this hop died."""
        groups = (group for group in self.by_hops.values() if group.active is dead)
        return {group.slot: _action(group, group.choose(without=dead)) for group in groups}

    def _write(self, group: Group, urgent: bool = False) -> None:
        self._tables.put(*group.slot, _action(group, group.active), urgent)


def _addresses(hops: tuple[NextHop, ...]) -> tuple[Address, ...]:
    return tuple([hop.address for hop in hops])


def _action(group: Group, hop: NextHop) -> Action:
    metadata = GroupMetadata([each.number for each in group.hops]).encode()
    return schema.backup_group.use_next_hop(hop.number, metadata)
