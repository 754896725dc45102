"""The ARP or ND packets that a router gets unasked, all within one budget for each family.

A virtual next hop that it may remember with another MAC is announced by gratuitous ARP.

The real next hops behind its tags are refreshed. After a failure or a drain it is given some that
it may never have used. It would have to ask for them while it is busiest, and one lost ARP packet
costs those prefixes a second. So each goes to the router now and then, in a request for the
router's own address, from which every host learns the sender (RFC 826).
"""

from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from math import inf
from typing import Generic, Protocol, TypeVar

from supercharger.core.dataplane.state import EntryStatus
from supercharger.core.outputs import ArpRequest, Outbox
from supercharger.model.addresses import BROADCAST, Address, Mac, family_of

GAP_S = 0.1
"""Ten a second: Cisco's ARP inspection shuts a port down at fifteen."""

REPEATS = 3
REFRESH_GAP_S = 0.25
REFRESH_AFTER_S = 30
"""Linux may forget an entry that it has not used for a minute."""


class _Leased(Protocol):
    mac: Mac
    address: Address


_Tag = TypeVar("_Tag", bound=_Leased)


class Announcements(Generic[_Tag]):
    """A tag is announced once the switch holds it, and for no longer than it is in `by_mac`."""

    def __init__(
        self,
        by_mac: Mapping[Mac, _Tag],
        status: Callable[[_Tag], EntryStatus],
        ports: Sequence[int],
        outbox: Outbox,
    ) -> None:
        self._by_mac, self._status, self._ports, self._outbox = by_mac, status, ports, outbox
        self._due: deque[tuple[_Tag, int]] = deque()
        self._refreshed_at: dict[Address, float] = {}
        self._next_at = self._refresh_at = -inf

    @property
    def due(self) -> bool:
        return bool(self._due)

    def add(self, tag: _Tag) -> None:
        self._due.append((tag, REPEATS))

    def send_next(self, now: float) -> None:
        if not self._due or now < self._next_at:
            return
        tag, left = self._due.popleft()
        if self._by_mac.get(tag.mac) is not tag:
            return
        if self._status(tag) is EntryStatus.INSTALLED:
            left -= 1
            self._send(tag.mac, tag.address, tag.address, BROADCAST, now)
        if left:
            self._due.append((tag, left))

    def refresh(
        self, router: Address, addresses: Iterable[Address], macs: Mapping[Address, Mac], now: float
    ) -> None:
        """A tag's first announcement goes before this, since traffic may wait for it."""
        if self._due and self._due[0][1] == REPEATS:
            self.send_next(now)
        if now < max(self._next_at, self._refresh_at) or router not in macs:
            return
        self._refresh_at = now + REFRESH_GAP_S
        # An IPv4 route may have an IPv6 next hop, which ARP cannot tell of.
        known = (a for a in addresses if a in macs and family_of(a) is family_of(router))
        at = self._refreshed_at = {each: self._refreshed_at.get(each, -inf) for each in known}
        address = min(at, key=at.__getitem__, default=None)
        if address is not None and now - at[address] >= REFRESH_AFTER_S:
            at[address] = now
            self._send(macs[address], address, router, macs[router], now)

    def _send(self, mac: Mac, sender: Address, target: Address, to: Mac, now: float) -> None:
        self._next_at = now + GAP_S
        for port in self._ports:
            self._outbox.add(ArpRequest(mac, sender, target, to, port))
