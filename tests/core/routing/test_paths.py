"""Routes by path identifier, against a dictionary."""

import random
from collections import Counter

import pytest

from supercharger.config import Peer
from supercharger.core.routing.adj_rib_in import Route
from supercharger.core.routing.neighbours import Neighbour, Session
from supercharger.core.routing.paths import ELSEWHERE, PathRib
from supercharger.model.routes import Attributes
from tests.sim.network import many

IDS = [0, 1, 2, 3, 0x7FFF_FFFF, 0xFFFF_FFFF]


@pytest.mark.parametrize("seed", range(20))
def test_each_identifier_keeps_its_route_whatever_the_order_and_the_sessions(seed):
    rng, prefixes = random.Random(seed), many(4)
    peers = [Neighbour(Peer.model_construct(), address, False) for address in (1, 2, 3)]
    rib, ids, expected = PathRib(lambda route: None), {}, {}
    sessions = [Session(peer, 0, 0, 0) for peer in peers]
    for _ in range(300):
        if rng.random() < 0.02:
            for session in sessions:
                session.usable = False
            sessions, ids, expected = [Session(peer, 0, 0, 0) for peer in peers], {}, {}
        if rng.random() < 0.1:
            rib.purge(rng.sample(prefixes, 2))
        session, attributes = rng.choice(sessions), Attributes(1, (rng.randrange(2),))
        route = None
        if rng.random() < 0.6:
            route = rib.known(session, attributes) or rib.add(
                Route(session, attributes, 100, ELSEWHERE)
            )
        named = rng.choices(prefixes, k=rng.randint(1, 6))
        paths = rng.choices(IDS, k=len(named))

        rib.replace_paths(ids, route, named, paths)

        expected |= dict.fromkeys(zip(named, paths, strict=True), route)
        expected = {key: route for key, route in expected.items() if route}
        found = {(p, path): route for p in prefixes for path, route in rib.paths(ids, p)}
        assert found == expected
        counts = Counter(route.session for route in expected.values())
        assert [session.prefixes for session in sessions] == [counts[s] for s in sessions]
        assert {id(each) for each in rib.table.values()} == set(map(id, rib.sets.values()))
