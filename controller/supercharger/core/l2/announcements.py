"""Gratuitous ARP for the virtual next hops that a router may remember with another MAC."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Generic, Protocol, TypeVar

from supercharger.core.dataplane.state import EntryStatus
from supercharger.core.outputs import ArpRequest, Outbox
from supercharger.model.addresses import BROADCAST, Address, Mac

REPEATS = 3
GAP_S = 0.1
"""Ten a second: Cisco's ARP inspection shuts a port down at fifteen."""


class _Leased(Protocol):
    mac: Mac
    address: Address


_Tag = TypeVar("_Tag", bound=_Leased)


class GratuitousArps(Generic[_Tag]):
    """A tag is announced once the switch holds it, and for no longer than it is in `by_mac`."""

    def __init__(
        self, by_mac: Mapping[Mac, _Tag], status: Callable[[_Tag], EntryStatus], outbox: Outbox
    ) -> None:
        self._by_mac = by_mac
        self._status = status
        self._outbox = outbox
        self._due: deque[tuple[_Tag, int]] = deque()
        self._next_at = 0.0

    def add(self, tag: _Tag) -> None:
        self._due.append((tag, REPEATS))

    def send_next(self, ports: Sequence[int], now: float) -> None:
        if not self._due or now < self._next_at:
            return
        self._next_at = now + GAP_S
        tag, left = self._due.popleft()
        if self._by_mac.get(tag.mac) is not tag:
            return
        if self._status(tag) is EntryStatus.INSTALLED:
            left -= 1
            for port in ports:
                self._outbox.add(ArpRequest(tag.mac, tag.address, tag.address, BROADCAST, port))
        if left:
            self._due.append((tag, left))
