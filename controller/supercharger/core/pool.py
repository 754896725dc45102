"""One router's virtual next hops."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from supercharger.model import Address, Mac, Prefix, first_address, last_address


class Lease(NamedTuple):
    address: Address
    reused: bool
    """It had another MAC before, which the router may still remember."""


class Pool:
    """An address gets another MAC only after the router's ARP entry for it has timed out."""

    def __init__(self, pool: Prefix, subnet: Prefix, limit: int, arp_timeout_s: float) -> None:
        addresses = range(
            max(first_address(pool), first_address(subnet) + 1),
            min(last_address(pool) + 1, last_address(subnet)),
        )
        self.limit = min(limit, len(addresses))
        self._addresses = addresses
        self._arp_timeout_s = arp_timeout_s
        self._fresh: Iterator[Address] = iter(addresses)
        self._used: set[Address] = set()
        self._rested: deque[Address] = deque()
        self.resting: dict[Mac, tuple[Address, float]] = {}
        self.in_use = 0

    @property
    def free(self) -> int:
        """How many more tags can get an address now."""
        return min(self.limit, len(self._addresses) - len(self.resting)) - self.in_use

    def take(self, tag: Mac) -> Lease | None:
        if self.in_use >= self.limit:
            return None
        if tag in self.resting:
            lease = Lease(self.resting.pop(tag)[0], reused=False)
        elif fresh := next((a for a in self._fresh if a not in self._used), None):
            lease = Lease(fresh, reused=False)
        elif self._rested:
            lease = Lease(self._rested.popleft(), reused=True)
        else:
            return None
        self.claim(lease.address)
        return lease

    def claim(self, address: Address) -> None:
        self._used.add(address)
        self.in_use += 1

    def give_back(self, address: Address, tag: Mac, now: float) -> None:
        self.in_use -= 1
        self.resting[tag] = address, now + self._arp_timeout_s

    def wake(self, now: float) -> list[Address]:
        """End the rests that are over."""
        due = [tag for tag, (_, until) in self.resting.items() if until <= now]
        addresses = [self.resting.pop(tag)[0] for tag in due]
        self._rested.extend(addresses)
        return addresses
