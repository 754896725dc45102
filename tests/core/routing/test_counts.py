"""What the tables count, against a plain dictionary of what each peer has announced."""

import random
from collections import Counter
from itertools import pairwise

import pytest

from supercharger import config
from supercharger.core.routing.update_delay import UpdateDelay
from supercharger.model.events import Loss
from tests.sim.network import ADDRESSES, ASNS, Network, P, Q, config_text, many, multihomed


@pytest.mark.parametrize("seed", range(3))
def test_prefixes_are_counted_by_peer_link_next_hop_and_tag(seed):
    rng, network, prefixes = random.Random(seed), Network("abc"), many(8)
    engine, announced = network.engine, {peer: {} for peer in "abc"}

    for _ in range(60):
        peer, some, dice = rng.choice("abc"), rng.sample(prefixes, 3), rng.random()
        if dice < 0.6:
            path = ASNS[peer], *rng.sample([1, 2, 3], 2)
            network.announce(peer, *some, path=path, via=rng.choice([peer, "x"]))
            announced[peer] |= dict.fromkeys(some, path)
        elif dice < 0.9:
            network.withdraw(peer, *some)
            announced[peer] = {p: path for p, path in announced[peer].items() if p not in some}
        else:
            network.close(peer)
            network.connect(peer)
            announced[peer] = {}
        network.run(0.5)

        for name, routes in announced.items():
            neighbour = engine.neighbours[ADDRESSES[name]]
            links = Counter(frozenset(ends) for path in routes.values() for ends in pairwise(path))
            assert neighbour.prefixes == len(routes)
            for link in (1, 2), (1, 3), (2, 3), (1, ASNS[name]):
                assert neighbour.session.crossings.prefixes_on(link) == links[frozenset(link)]
        held = set().union(*announced.values())
        assert network.router.routes.keys() == held
        assert sum(each.prefixes for each in engine.rib.sets.values()) == len(held)
        tagged = sum(
            route.next_hop not in ADDRESSES.values() for route in network.router.routes.values()
        )
        assert engine.role.routers[ADDRESSES["edge"]].protected == tagged

    for peer in "abc":
        network.close(peer)
    network.run(700, step=50)
    assert not (engine.rib.table or engine.rib.sets or engine.rib.routes)
    assert engine.hops.by_address.keys() == {ADDRESSES[peer] for peer in "abc"}


@pytest.mark.parametrize(
    ("keys", "kind"),
    [
        ({"via": "10.0.128.9"}, "next_hop_is_ours"),
        ({"reflected_from": (ADDRESSES["controller"],)}, "reflected"),
        ({"via": "a", "path": [ASNS["a"]]}, "reflected"),
    ],
)
def test_each_prefix_that_a_router_hands_back_is_counted(keys, kind):
    network = multihomed()

    network.announce("edge", P, Q, **keys)
    network.announce("edge", *many(3), **keys)

    assert network.engine.neighbours[ADDRESSES["edge"]].ignored == {kind: 5}
    assert not network.listeners["b"].routes


@pytest.mark.parametrize(("speaker", "rate"), [("builtin", 20_000), ("exabgp", 2_000)])
@pytest.mark.parametrize(("share", "waits"), [(0.98, False), (1.1, True)])
def test_new_prefixes_wait_from_the_documented_rate_on(speaker, rate, share, waits):
    text = config_text("ab", a='speaker = "builtin"', b=f'speaker = "{speaker}"')
    delay = UpdateDelay(config.parse(text))

    held = [delay.add(int(rate * share / 20), 100 + step / 20) for step in range(400)]

    assert (held[0], held[-1], delay.pouring(120)) == (False, waits, waits)
    assert not delay.pouring(122)


def test_a_pause_earns_a_table_no_credit_and_the_wait_ends_after_load_hold_s():
    delay = UpdateDelay(config.parse(config_text()))
    assert not delay.add(1, now=100)

    assert delay.add(100_000, now=5000)

    assert [delay.holds(now) for now in (5029.9, 5030)] == [True, False]
    delay.end()
    assert not delay.add(1, now=5000)


@pytest.mark.parametrize("count", [3, 200_000])
def test_held_prefixes_are_handed_over_once_or_else_left_to_a_sweep(count):
    delay = UpdateDelay(config.parse(config_text()))
    delay.hold([-1])
    delay.hold(list(range(count)))
    assert delay.held == count + 1

    released = delay.release()

    assert released == ([-1, 0, 1, 2] if count == 3 else [])
    assert (delay.held, delay.release()) == (0, [])


def test_a_drained_peer_keeps_our_prefixes_for_30_seconds_whenever_the_drain_begins():
    network = multihomed()
    network.announce("edge", Q)
    network.run(100, step=10)

    network.drain("a")
    network.run(30, step=0.5)
    assert network.listeners["a"].routes
    network.run(0.5, step=0.5)
    assert not network.listeners["a"].routes

    network.close("b", Loss.CLOSED)
    network.run(1)
    assert network.listeners["a"].routes
