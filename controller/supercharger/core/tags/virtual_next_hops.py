"""One router's virtual next hops."""

from collections.abc import Hashable, Iterable, Iterator
from itertools import filterfalse
from typing import NamedTuple

from supercharger.model.addresses import Address, Mac, Prefix, first_address, is_ipv6, last_address

_RESERVED_ANYCAST = 128
"""The last addresses of an IPv6 subnet (RFC 2526)."""

_MOST_REMEMBERED = 1 << 16
"""Beyond this many, rested addresses go first, or a pool of any size would use memory for ever."""


class Lease(NamedTuple):
    address: Address
    reused: bool
    """It had another MAC before, which the router may still remember."""


def usable(pool: Prefix, subnet: Prefix) -> range:
    """The pool's addresses, without the subnet's own first and last. `len` fails on a /64."""
    last = last_address(subnet)
    if is_ipv6(last) and last - first_address(subnet) >= 1 << 63:
        last -= _RESERVED_ANYCAST - 1
    return range(
        max(first_address(pool), first_address(subnet) + 1),
        min(last_address(pool) + 1, last),
    )


def size_of(addresses: range) -> int:
    return max(addresses.stop - addresses.start, 0)


class Pool:
    """An address gets another MAC only after the router's ARP entry for it has timed out."""

    def __init__(self, pool: Prefix, subnet: Prefix, limit: int, arp_timeout_s: float) -> None:
        addresses = usable(pool, subnet)
        self._size = size_of(addresses)
        self.limit = min(limit, self._size)
        self._addresses = self._whole = addresses
        self._arp_timeout_s = arp_timeout_s
        self._used: set[Address] = set()
        self._fresh: Iterator[Address] = filterfalse(self._used.__contains__, addresses)
        self._rested: dict[Address, None] = {}
        self.resting: dict[Mac, tuple[Address, float]] = {}
        self._meant: dict[Mac, Hashable] = {}
        """What the resting tags stood for, where that is known."""
        self._resting_for: dict[Hashable, Mac] = {}
        self.taken: set[Address] = set()
        self._past_unknown = False

    def confine(self, start: int, stop: int, limit: int) -> None:
        """Give out addresses only from one quarter of the pool up to another."""
        first, size = self._whole.start, size_of(self._whole)
        self._addresses = range(first + size * start // 4, first + size * stop // 4)
        self._fresh = filterfalse(self._used.__contains__, self._addresses)
        self._size = size_of(self._addresses)
        self.limit = min(limit, self._size)

    @property
    def held(self) -> set[Address]:
        """Those that a router may know."""
        return self.taken | {address for address, _ in self.resting.values()}

    def avoid(self, addresses: Iterable[Address]) -> None:
        """These are another pool's."""
        for address in filter(self.gives, addresses):
            self._used.add(address)
            self._rested.pop(address, None)

    def gives(self, address: Address) -> bool:
        return address in self._addresses

    def forget_past(self) -> None:
        """The switch was found empty, so the router may remember any address with any MAC."""
        self._past_unknown = True

    @property
    def in_use(self) -> int:
        return len(self.taken)

    @property
    def free(self) -> int:
        """How many more tags can get an address now."""
        return min(self.limit, self._size - len(self.resting)) - len(self.taken)

    @property
    def room(self) -> int:
        """How many more could, if no address were resting. A resting tag can have its own again."""
        return self.limit - len(self.taken)

    def resting_for(self, meant: Hashable) -> Mac | None:
        return self._resting_for.get(meant)

    def forget(self, meant: Hashable) -> None:
        self._resting_for.pop(meant, None)

    def take(self, tag: Mac) -> Lease | None:
        if len(self.taken) >= self.limit:
            return None
        if tag in self.resting:
            address, reused = self._end_rest(tag), False
        elif not (self._rested and len(self._used) >= _MOST_REMEMBERED) and (
            fresh := next(self._fresh, None)
        ):
            address, reused = fresh, self._past_unknown
        elif self._rested:
            address, reused = next(iter(self._rested)), True
        else:
            return None
        self._claim(address)
        return Lease(address, reused)

    def _claim(self, address: Address) -> None:
        self._used.add(address)
        self._rested.pop(address, None)
        self.taken.add(address)

    def adopt(self, address: Address) -> None:
        """Claim an address that a switch holds. The other switch may have shown it as resting."""
        resting = self.resting.items() if address in self._used else ()
        for tag in [tag for tag, rest in resting if rest[0] == address]:
            self._end_rest(tag)
        self._claim(address)

    def give_back(self, address: Address, tag: Mac, now: float, meant: Hashable = None) -> None:
        self.taken.remove(address)
        if tag in self.resting:
            self._end_rest(tag)
        self.resting[tag] = address, now + self._arp_timeout_s
        if meant is not None:
            self._meant[tag], self._resting_for[meant] = meant, tag

    def _end_rest(self, tag: Mac) -> Address:
        meant = self._meant.pop(tag, None)
        if self._resting_for.get(meant) == tag:
            del self._resting_for[meant]
        return self.resting.pop(tag)[0]

    def wake(self, now: float) -> list[Address]:
        """End the rests that are over."""
        due = [tag for tag, (_, until) in self.resting.items() if until <= now]
        addresses = [self._end_rest(tag) for tag in due]
        self._rested.update(dict.fromkeys(a for a in addresses if a in self._addresses))
        return addresses
