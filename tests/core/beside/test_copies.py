"""Which prefixes get a copy beside the router, and where their packets then go."""

import pytest

from supercharger.core.dataplane.entries import Table
from supercharger.model import events
from supercharger.model.addresses import parse_prefix
from supercharger.model.events import PathUpdate, Update
from tests.sim.beside import CONTROLLER, ROUTER, Beside, address_of
from tests.sim.network import IN_P, IN_Q, P, Q, many

WAYS = {
    "add-path": {},
    "bmp": {"routes_from": "bmp", "add_path": False},
    "both": {"routes_from": "bmp"},
}
ways = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
PREFIX = parse_prefix(P)


def multihomed(names="ab", **keys):
    site = Beside(**keys)
    for name in names:
        site.announce(name, P)
    site.run(1)
    return site


@ways
def test_a_copy_differs_from_the_best_route_in_its_next_hop_alone(way):
    site = Beside(**way)
    site.announce("b", P)
    site.announce("a", P, med=7, communities=(1,), large_communities=((1, 2, 3),), origin=2)
    site.run(1)

    copy = site.copies[PREFIX]
    assert copy._replace(next_hop=address_of("a")) == site.routes[PREFIX]["a"]
    assert (site.link_of(copy.next_hop), site.exit_for(IN_P)) == ("a", "a")


@ways
@pytest.mark.parametrize("pair", ["ab", "bc", "xy", "ax"])
def test_traffic_crosses_to_the_backup_before_the_router_knows(way, pair):
    site = multihomed(pair, **way)
    site.unplugged.add(pair[0])
    site.run(3)

    assert site.exit_alone(IN_P) == pair[0]
    assert site.exit_for(IN_P) == pair[1]


def test_a_lost_link_is_one_batch_and_changes_no_copy():
    site = multihomed()
    site.announce("a", *many(300))
    site.announce("b", *many(300))
    site.run(3)
    site.urgent_batches.clear()
    updates = site.updates

    site.cut("a")
    site.run(1)

    assert [len(batch) for batch in site.urgent_batches] == [1]
    assert (site.exit_for("20.0.7.1"), site.updates) == ("b", updates)


def test_a_link_that_returns_gets_its_traffic_back_after_the_hold_down():
    site = multihomed()
    site.cut("a")
    site.unplugged.clear()
    site.run(5)
    assert site.exit_for(IN_P) == "b"

    site.run(10)
    assert site.exit_for(IN_P) == "a"


def test_a_next_hop_in_hold_down_comes_before_a_backup_that_has_gone():
    site = multihomed()
    site.announce("b", "0.0.0.0/0")
    site.announce("a", Q)
    site.cut("a")
    site.unplugged.clear()
    site.run(3)
    assert (site.exit_for(IN_P), site.exit_for(IN_Q)) == ("b", "a")
    site.freeze_router()

    site.close("b")

    assert site.exit_for(IN_P) == "a"


@ways
@pytest.mark.parametrize(
    "sources", [["a"], ["a", "other"], ["a", "b", "customer"], ["a", "b", "own"]]
)
def test_there_is_no_copy_unless_the_best_route_and_a_backup_are_on_links(way, sources):
    site = multihomed(sources, **way)

    assert not site.copies


@ways
def test_a_better_route_from_another_router_ends_the_copy(way):
    site = multihomed(**way)

    site.announce("other", P, local_pref=250)
    assert (site.exit_for(IN_P), site.copies) == ("other", {})

    site.announce("other", P, local_pref=200)
    assert (site.exit_for(IN_P), site.tagged(IN_P)) == ("a", True)


@ways
def test_a_copy_never_outlives_its_route(way):
    site = multihomed("abc", **way)

    site.withdraw("a", P)
    assert (site.exit_for(IN_P), site.link_of(site.copies[PREFIX].next_hop)) == ("b", "b")
    site.withdraw("c", P)
    assert not site.copies
    site.withdraw("b", P)
    assert not site.engine.rib.table


def test_a_copy_that_returns_with_the_routers_own_next_hop_is_known_by_its_originator():
    site = multihomed()
    back = site.copies[PREFIX]._replace(next_hop=ROUTER, reflected_from=(CONTROLLER,))

    site.event(PathUpdate(ROUTER, back._replace(local_pref=999), [PREFIX], [77]))

    assert site.tagged(IN_P)


@ways
def test_a_tie_that_only_the_router_can_break_is_left_to_it(way):
    site = Beside(**way)
    site.announce("b", P, local_pref=100)
    site.announce("a", P, local_pref=100)
    site.run(1)

    assert (site.exit_for(IN_P), site.copies) == ("b", {})


def test_ties_can_be_protected_at_the_price_of_another_exit():
    site = Beside(router='ties = "protect"')
    site.announce("b", P, local_pref=100)
    site.announce("a", P, local_pref=100)
    site.run(1)

    assert (site.exit_alone(IN_P), site.exit_for(IN_P), site.tagged(IN_P)) == ("b", "a", True)


def test_med_decides_between_two_links_to_one_provider():
    site = Beside()
    site.announce("b", P, path=[64501], local_pref=100, med=20)
    site.announce("c", P, path=[64501], local_pref=100, med=10)
    site.run(1)

    assert (site.exit_for(IN_P), site.tagged(IN_P)) == ("c", True)


def test_the_community_marks_each_copy():
    site = multihomed(router='community = "64496:7"')

    assert site.copies[PREFIX].communities == (64496 << 16 | 7,)


@ways
def test_a_cover_is_the_backup_of_a_prefix_with_one_route(way):
    site = Beside(**way)
    site.announce("b", "0.0.0.0/0")
    site.announce("a", P)
    site.run(3)
    assert site.exit_for(IN_P) == "a"

    site.cut("a")
    site.run(3)
    assert site.exit_for(IN_P) == "b"


@pytest.mark.parametrize("nearer", ["own", "customer"])
def test_a_cover_that_leaves_by_no_link_ends_the_search(nearer):
    site = Beside()
    site.announce("b", "0.0.0.0/0")
    site.announce(nearer, "198.51.0.0/16")
    site.announce("a", P)
    site.run(3)

    assert not site.copies


def test_without_add_path_nothing_is_sent_and_the_cause_is_named():
    site = multihomed(add_path=False)

    assert not site.copies
    assert site.said("does not offer ADD-PATH")


def test_no_copy_is_sent_before_the_routers_table_is_whole():
    site = multihomed()
    site.disconnect()
    site.connect(complete=False)
    site.run(3)
    assert not site.copies

    site.event(events.EndOfRib(ROUTER))
    site.run(3)
    assert site.tagged(IN_P)


@pytest.mark.parametrize("loss", events.Loss)
def test_no_route_is_kept_from_a_session_that_has_ended_but_its_tags_stay_valid(loss):
    site = multihomed()
    site.freeze_router()
    site.disconnect(loss)
    site.run(5)
    assert site.exit_for(IN_P) == "a"

    site.thaw_router()
    site.withdraw("a", P)
    site.connect()
    site.run(1)
    assert (site.exit_for(IN_P), site.copies) == ("b", {})


def test_copies_are_withdrawn_while_bmp_is_away():
    site = multihomed(**WAYS["bmp"])

    site.unmonitor()
    assert not site.copies

    site.monitor()
    site.run(1)
    assert site.tagged(IN_P)


def test_bmp_without_local_preferences_protects_nothing_and_says_why():
    site = Beside(**WAYS["bmp"])
    for name in "ab":
        site.announce(name, P, local_pref=None)
    site.run(1)

    assert not site.copies
    assert site.said("leave out the local preference")


@pytest.mark.parametrize("way", ["bmp", "both"])
def test_a_peer_down_message_moves_the_traffic_at_once(way):
    site = multihomed(**WAYS[way])
    site.freeze_router()

    site.report("a", events.SessionDown(address_of("a"), "hold timer expired"))
    site.settle()

    assert site.exit_for(IN_P) == "b"


def test_a_provider_that_has_withdrawn_everything_gets_nothing_by_old_tags():
    site = multihomed()
    site.freeze_router()

    site.close("a")
    assert site.exit_for(IN_P) == "b"

    site.announce("a", P)
    assert site.exit_for(IN_P) == "a"


@pytest.mark.parametrize("ending", ["announced again", "overdue", "bmp lost"])
def test_a_withdrawal_that_add_path_never_confirms_is_undone(ending):
    site = multihomed("abc", **WAYS["both"])
    site.announce("a", Q)
    site.report("a", Update(address_of("a"), None, (), [PREFIX]))
    site.settle()
    assert site.exit_for(IN_P) == "b"

    if ending == "announced again":
        site.report("a", Update(address_of("a"), site.routes[PREFIX]["a"], [PREFIX]))
    elif ending == "bmp lost":
        site.unmonitor()
    site.run(31 if ending == "overdue" else 0.5)

    assert (site.exit_for(IN_P), site.tagged(IN_P)) == ("a", True)


@ways
def test_swift_reroutes_from_the_withdrawals_that_the_router_passes_on(way):
    site = Beside(extra="[swift]\nmin_prefixes = 50\nburst_start = 20\ninfer_every = 20", **way)
    site.announce("a", *many(200), path=[64500, 64520, 64530])
    site.announce("a", *many(200, 200), path=[64500, 64521])
    site.announce("b", *many(400), path=[64501, 64522, 64530])
    site.run(10)
    site.freeze_router()

    site.withdraw("a", *many(40))

    assert site.switch[Table.FAST_REROUTE]
    assert (site.exit_for("20.0.199.1"), site.exit_for("20.0.201.1")) == ("b", "a")


@ways
def test_ipv6_has_pools_and_next_hops_of_its_own(way):
    site = Beside(six=True, **way)
    site.run(2)
    for name in "ab":
        site.announce(name, "2001:db8:f00::/48")
        site.announce(name, Q)
    site.run(1)
    assert site.exit_for("2001:db8:f00::1") == "a"

    site.cut("a")
    assert (site.exit_for("2001:db8:f00::1"), site.exit_for(IN_Q)) == ("b", "b")


def test_a_tag_that_the_switch_refuses_leaves_the_router_with_its_own_route():
    site = multihomed("abc")
    site.refuse = lambda write: write.table is Table.TAG

    site.withdraw("a", P)
    site.run(2)

    assert (site.exit_for(IN_P), site.copies) == ("b", {})
