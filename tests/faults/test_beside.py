import pytest

from supercharger.core.beside.copies import Copies
from supercharger.core.beside.role import BesideRole
from supercharger.core.routing.paths import ELSEWHERE
from tests.faults.beside import Walk


@pytest.mark.parametrize("seed", range(9))
def test_beside_the_router_the_product_is_never_worse_than_the_router_alone(seed):
    walk = Walk(seed)
    walk.go(30, rounds=1)

    assert walk.faults.total() - walk.faults["change_routes"] >= 8
    assert walk.seen["tagged"] > 100 * walk.seen["excused"]


def deaf_to_withdrawals(monkeypatch):
    def routes_changed(role, prefixes):
        for out in role.copies.values():
            out.backlog.add([prefix for prefix in prefixes if prefix not in out.sent])

    monkeypatch.setattr(BesideRole, "routes_changed", routes_changed)
    monkeypatch.setattr(Copies, "reconsider", lambda out: out.sent or out.backlog.sweep())


def blind_to_other_routers(monkeypatch):
    choose = Copies.routers_choice
    monkeypatch.setattr(
        Copies,
        "routers_choice",
        lambda out, routes: choose(out, [route for route in routes if route.hop is not ELSEWHERE]),
    )


@pytest.mark.parametrize("tamper", [deaf_to_withdrawals, blind_to_other_routers])
def test_the_walk_notices_a_copy_that_holds_traffic_on_the_wrong_route(tamper, monkeypatch):
    tamper(monkeypatch)

    with pytest.raises(AssertionError):
        for seed in range(3):
            Walk(seed).go(30, rounds=1)
