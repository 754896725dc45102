"""Whatever happens, every address leaves as a plain longest-prefix match on the full table says."""

import random

import pytest

from supercharger.model.addresses import (
    Family,
    contains,
    first_address,
    format_prefix,
    make_prefix,
    parse_prefix,
)
from supercharger.model.routes import NO_ADVERTISE
from tests.core.cache.small_fib import ALLOW_INSIDE, MISS_SWITCH, SmallFib, edges, longest_match
from tests.sim.families import ALONE, TWO_SESSIONS, AsWritten, SameLengths, in_ipv6

PEERS = "abc"
# Where the prefixes are, a local range, and what the router originates. In IPv6 they lie on both
# sides of /48, where the chooser's sight ends.
PLACES = {
    Family.IPV4: ("20.0.0.0/24", "20.0.0.64/29", "20.0.0.160/28"),
    Family.IPV6: ("2001:db8::/44", "2001:db8:4::/49", "2001:db8:a::/48"),
}
TIMERS = "[timers]\nhold_down_s = 0\nmax_hold_down_s = 0\ntag_grace_s = 3\n"


class Walk:
    def __init__(self, seed, family):
        base, local, self.originated = map(parse_prefix, PLACES[family])
        rng = self.rng = random.Random(seed)
        self.size = [1, 2, 4, 7, 12, 25][seed % 6]
        self.local = {local} if rng.random() < 0.5 else set()
        self.network = SmallFib(
            self.size,
            router=f"{'local_prefixes = ' + str([format_prefix(local)]) if self.local else ''}\n"
            + rng.choice(["", MISS_SWITCH]),
            cache=f'chooser = "{rng.choice(["optimal", "optimal", "greedy"])}"\n'
            f"spare_share = {rng.choice([0, 0.2])}\nmax_evictions = {rng.choice([2, 50, 50])}\n"
            "half_life_s = 1",
            extra=TIMERS + ALLOW_INSIDE,
            seed=seed,
        )
        length, start = base & 0xFF, first_address(base)
        lengths = [length + more for more in (-1, 0, 1, 2, 3, 3, 4, 4, 5, 5, 6, 8)]
        step = 1 << family.bits - length - 8
        nested = {
            make_prefix(start + rng.randrange(256) * step, rng.choice(lengths)) for _ in range(35)
        }
        self.prefixes = sorted({family.default_route, *nested})
        self.addresses = edges([*self.prefixes, local, self.originated])
        self.routes = {peer: set() for peer in PEERS}
        self.down = None
        for peer in PEERS:
            self.announce(peer, 16)

    def announce(self, peer=None, most=3):
        peer = peer or self.rng.choice(PEERS)
        if peer != self.down:
            prefixes = self.rng.sample(self.prefixes, self.rng.randint(most // 2, most))
            self.routes[peer].update(prefixes)
            self.network.announce(peer, *prefixes, med=self.rng.randrange(2))

    def withdraw(self):
        peer = self.rng.choice(PEERS)
        prefixes = self.rng.sample(sorted(self.routes[peer]), min(len(self.routes[peer]), 2))
        self.routes[peer].difference_update(prefixes)
        self.network.withdraw(peer, *prefixes)

    def originate(self):
        self.local ^= {self.originated}
        change = self.network.announce if self.originated in self.local else self.network.withdraw
        change("edge", self.originated)

    def fail_or_recover(self):
        if peer := self.down:
            self.down = None
            self.network.connect(peer)
            self.announce(peer, 16)
            self.network.run(0.25)
        else:
            self.down = self.rng.choice(PEERS)
            self.routes[self.down].clear()
            self.network.fail(self.down)

    def shift_traffic(self):
        busy = self.rng.sample(self.addresses, 6)
        self.network.traffic({address: 10 ** self.rng.randint(2, 6) for address in busy})

    def hold_or_release_the_chooser(self):
        """News arrives while a round is being computed."""
        self.network.choosing = self.rng.random() < 0.7

    def let_time_pass(self):
        # Only the cache changes now, so not even one prefix may break the invariant.
        self.network.on_prefix = self.check
        self.network.flush()
        self.network.run(self.rng.choice([0.5, 1.5, 3, 12]), step=0.5)
        self.network.on_prefix = lambda: None
        # The router has yet to write the last phase when the next news reaches it.
        self.network.lagging = True
        self.network.run(0.25)
        self.network.lagging = False

    def check(self):
        network, table = self.network, set().union(*self.routes.values(), self.local)
        for address in self.addresses:
            prefix = longest_match(table, address)
            peers = [p for p in PEERS if prefix in self.routes[p] and prefix not in self.local]
            assert network.exit_for(address) == (peers[0] if peers else None)
            if len(peers) > 1:
                tag = network.cache.tags.by_mac[network.mac_for(address)[0]]
                assert [hop.name for hop in tag.group.hops] == peers[:2]
        for prefix, attributes in network.router.routes.items():
            assert prefix not in self.local
            if prefix not in table:
                assert NO_ADVERTISE in attributes.communities
                assert not self.is_local(prefix)

    def is_local(self, prefix):
        return any(r < prefix and contains(r, first_address(prefix)) for r in self.local)


@pytest.mark.parametrize("seed", range(12))
def test_the_invariant_holds_after_every_prefix_and_every_update(seed):
    go(Walk(seed, Family.IPV4))


@pytest.mark.parametrize("seed", range(2, 12))
def test_and_in_ipv6_with_prefixes_longer_than_the_chooser_sees(seed):
    with in_ipv6(ALONE, AsWritten):
        go(Walk(seed, Family.IPV6))


@pytest.mark.parametrize("seed", [2, 3, 4, 5])
def test_and_with_a_cache_for_each_family(seed):
    with in_ipv6(TWO_SESSIONS, SameLengths):
        go(Walk(seed, Family.IPV4))


def go(walk):
    weights = {
        walk.announce: 4,
        walk.withdraw: 3,
        walk.originate: 1,
        walk.fail_or_recover: 1,
        walk.shift_traffic: 4,
        walk.hold_or_release_the_chooser: 1,
        walk.let_time_pass: 8,
    }
    for step in walk.rng.choices(list(weights), list(weights.values()), k=70):
        step()
        walk.check()

    # And the cache does come to rest, with an entry for every prefix that a local route would hide.
    network = walk.network
    network.choosing, network.on_prefix = True, walk.check
    network.next_round()
    network.next_round()
    hidden = {p for p in set().union(*walk.routes.values()) - walk.local if walk.is_local(p)}
    assert len(hidden & network.router.routes.keys()) == min(len(hidden), walk.size - 1)
    assert len(network.router.routes) > 1 or walk.size <= 2
