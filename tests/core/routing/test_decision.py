from hypothesis import given, settings
from hypothesis import strategies as st

from supercharger.model.addresses import parse_prefix
from supercharger.model.events import SessionUp
from supercharger.views.roles import view_of
from tests.sim.network import ADDRESSES, IN_P, Network, P

ROUTES = st.fixed_dictionaries(
    {
        "pref": st.sampled_from([100, 100, 100, 200]),
        "path": st.sampled_from([(1, 9), (2, 9), (1, 8), (1, (7, 8, 9)), ((1, 2), 9), (2, 8, 9)]),
        "origin": st.sampled_from([0, 0, 0, 2]),
        "med": st.sampled_from([None, 0, 5, 9]),
        "internal": st.booleans(),
        "router_id": st.integers(1, 2),
    }
)


def reference(routes):
    """RFC 4271's pseudo-code: strike out every route that another one beats, step by step."""

    def first_as(route):
        return route["path"][0] if isinstance(route["path"][0], int) else None

    for beats in (
        lambda a, b: a["pref"] > b["pref"],
        lambda a, b: len(a["path"]) < len(b["path"]),
        lambda a, b: a["origin"] < b["origin"],
        lambda a, b: first_as(a) == first_as(b) and (a["med"] or 0) < (b["med"] or 0),
        lambda a, b: b["internal"] and not a["internal"],
        lambda a, b: a["router_id"] < b["router_id"],
    ):
        routes = {n: b for n, b in routes.items() if not any(beats(a, b) for a in routes.values())}
    return min(routes, key=ADDRESSES.get)


class Mixed(Network):
    def __init__(self, routes):
        self.routes = routes
        super().__init__("abcd", **{n: f"local_pref = {r['pref']}" for n, r in routes.items()})

    def start_controller(self, sessions=True):
        peers = [
            peer.model_copy(update={"asn": 64496})
            if self.routes.get(peer.name, {}).get("internal")
            else peer
            for peer in self.config.peers
        ]
        self.config = self.config.model_copy(update={"peers": peers})
        super().start_controller(sessions)


@settings(max_examples=300)
@given(st.dictionaries(st.sampled_from("abcd"), ROUTES, min_size=2), st.randoms())
def test_best_and_backup_match_the_reference_in_any_order_of_arrival(routes, random):
    network = Mixed(routes)
    for name, route in random.sample(sorted(routes.items()), len(routes)):
        network.event(SessionUp(ADDRESSES[name], route["router_id"]))
        if random.random() < 0.5:
            network.announce(name, P, path=[1])
        network.announce(name, P, path=route["path"], origin=route["origin"], med=route["med"])

    winner = reference(routes)
    assert network.exit_for(IN_P) == winner
    network.freeze_router()
    network.fail(winner)
    assert network.exit_for(IN_P) == reference({n: r for n, r in routes.items() if n != winner})


def test_each_loser_knows_why_it_lost():
    network = Network("abcd", a="", b="", c="", d="local_pref = 50")
    network.announce("a", P, path=[1, 9], med=7)
    network.announce("b", P, path=[1, 9], med=3)
    network.announce("c", P, path=[2, 8, 9])
    network.announce("d", P, path=[3])
    engine = network.engine
    row = view_of(engine).prefix(engine.role.tags[0], parse_prefix(P))
    assert [(route["peer"], route["lost"]) for route in row["routes"]] == [
        ("b", None),
        ("a", "higher MED"),
        ("c", "longer AS path"),
        ("d", "lower local preference"),
    ]
