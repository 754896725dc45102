"""Whatever happens, every address leaves as a plain longest-prefix match on the full table says."""

import random

import pytest

from supercharger.model.addresses import contains, first_address, make_prefix, parse_prefix
from supercharger.model.routes import NO_ADVERTISE
from tests.core.cache.small_fib import MISS_SWITCH, SmallFib, edges, longest_match

PEERS = "abc"
BASE = first_address(parse_prefix("20.0.0.0/24"))
LOCAL = parse_prefix("20.0.0.64/29")
ORIGINATED = parse_prefix("20.0.0.160/28")
TIMERS = "[timers]\nhold_down_s = 0\nmax_hold_down_s = 0\ntag_grace_s = 3\n"


class Walk:
    def __init__(self, seed):
        rng = self.rng = random.Random(seed)
        self.size = [1, 2, 4, 7, 12, 25][seed % 6]
        self.local = {LOCAL} if rng.random() < 0.5 else set()
        self.network = SmallFib(
            self.size,
            router=f"{'local_prefixes = ' + str(['20.0.0.64/29']) if self.local else ''}\n"
            + rng.choice(["", MISS_SWITCH]),
            cache=f'chooser = "{rng.choice(["optimal", "optimal", "greedy"])}"\n'
            f"spare_share = {rng.choice([0, 0.2])}\nmax_evictions = {rng.choice([2, 50, 50])}\n"
            "half_life_s = 1",
            extra=TIMERS,
            seed=seed,
        )
        lengths = 23, 24, 25, 26, 27, 27, 28, 28, 29, 29, 30, 32
        nested = {make_prefix(BASE + rng.randrange(256), rng.choice(lengths)) for _ in range(35)}
        self.prefixes = sorted({0, *nested})
        self.addresses = edges([*self.prefixes, LOCAL, ORIGINATED])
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
        self.local ^= {ORIGINATED}
        change = self.network.announce if ORIGINATED in self.local else self.network.withdraw
        change("edge", ORIGINATED)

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
    walk = Walk(seed)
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
