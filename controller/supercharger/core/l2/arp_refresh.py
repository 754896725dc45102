"""Keeps the real next hops behind the tags in each router's ARP table.

After a failure or a drain, the router is given real next hops that it may never have used. It would
have to ask for them while it is busiest, and one lost ARP packet costs those prefixes a second. So
each next hop's address and MAC go to the router now and then, in a request for the router's own
address, from which every host learns the sender (RFC 826).
"""

from collections.abc import Iterable

from supercharger.config import Router
from supercharger.core.l2.adjacencies import Adjacencies
from supercharger.core.outputs import ArpRequest, Outbox
from supercharger.model.addresses import Address

AGAIN_AFTER_S = 30
"""Linux may forget an entry that it has not used for a minute."""

GAP_S = 0.25
"""With the gratuitous ARPs, this stays below the fifteen a second of Cisco's ARP inspection."""


class ArpRefresh:
    def __init__(self, router: Router, adjacencies: Adjacencies, outbox: Outbox) -> None:
        self._router = router
        self._adjacencies = adjacencies
        self._outbox = outbox
        self._made_at: dict[Address, float] = {}
        self._next_at = float("-inf")

    def tick(self, addresses: Iterable[Address], now: float) -> None:
        router, macs = self._router, self._adjacencies.macs
        if now < self._next_at or router.address not in macs:
            return
        self._next_at = now + GAP_S
        known = (address for address in addresses if address in macs)
        made_at = self._made_at = {each: self._made_at.get(each, float("-inf")) for each in known}
        address = min(made_at, key=made_at.__getitem__, default=None)
        if address is not None and now - made_at[address] >= AGAIN_AFTER_S:
            made_at[address] = now
            to_router = router.address, macs[router.address], router.port
            self._outbox.add(ArpRequest(macs[address], address, *to_router))
