"""What a router is told while the switch is slow to take a tag, and what it is told afterwards."""

from supercharger.core.dataplane.entries import Table
from supercharger.model.addresses import first_address, parse_prefix
from supercharger.model.events import EndOfRib, Loss, Refresh
from tests.sim.network import ADDRESSES, IN_P, IN_Q, SECOND_ROUTER, Network, P, Q, many, multihomed


def stall(network):
    network._write = lambda index: False


def announce(network, prefix, peers):
    for peer in peers:
        network.announce(peer, prefix, settle=False)
    network.settle()


def test_each_tag_is_waited_for_a_second_and_its_routes_get_it_when_it_is_there():
    network = Network()
    for prefix, dst, peers in (P, IN_P, "ab"), (Q, IN_Q, "bc"):
        stall(network)
        announce(network, prefix, peers)
        network.run(0.75)
        assert network.route_for(dst) is None
        network.run(0.5)
        assert (network.exit_for(dst), network.tagged(dst)) == (peers[0], False)
        del network._write
        network.run(6)
        assert network.tagged(dst)
    assert network.router.updates == 4


def test_a_route_that_waits_holds_up_no_other_but_end_of_rib():
    network = Network(start=False)
    for name in "edge", "a", "b", "c":
        network.connect(name, complete=name != "a")
    stall(network)
    announce(network, P, "ab")
    announce(network, Q, "a")
    network.event(EndOfRib(ADDRESSES["a"]))
    assert (list(network.router.routes), network.router.end_of_rib) == ([parse_prefix(Q)], False)
    del network._write
    network.settle()
    assert (network.tagged(IN_P), network.router.end_of_rib) == (True, True)


def test_a_route_that_is_withdrawn_while_it_waits_is_never_sent():
    network = multihomed("abc")
    told = network.router.updates
    stall(network)
    announce(network, Q, "bc")
    for peer in "bc":
        network.withdraw(peer, Q, settle=False)
    network.withdraw("c", P)
    network.run(3)
    assert network.router.updates == told


def test_a_refresh_is_over_once_it_is_answered():
    network = multihomed("abc")
    network.event(Refresh(ADDRESSES["edge"]))
    told = network.router.updates
    network.withdraw("c", P)
    assert network.router.updates == told


def test_a_tags_grace_begins_only_when_a_returning_router_has_had_end_of_rib():
    network = multihomed(extra="[timers]\ntag_grace_s = 10")
    network.freeze_router()
    network.close("edge", Loss.LOCAL)
    network.withdraw("b", P)
    network.run(50, step=5)
    network.connect("b", complete=False)
    network.connect("edge")
    network.run(50, step=1)
    network.event(EndOfRib(ADDRESSES["b"]))
    network.run(8, step=1)
    assert network.exit_for(IN_P) == "a"
    network.run(4, step=1)
    assert not network.switch[Table.TAG]


def test_a_best_next_hop_that_has_not_been_found_is_given_as_it_is():
    network = Network()
    network.unplugged.add("x")
    network.announce("a", P, via="x")
    announce(network, P, "bc")
    assert network.route_for(IN_P).next_hop == ADDRESSES["x"]
    network.unplugged.clear()
    network.run(1)
    assert (network.exit_for(IN_P), network.tagged(IN_P)) == ("x", True)


def test_a_backup_that_has_not_been_found_is_left_out_of_the_group():
    network = Network(controller="backup_group_size = 3")
    network.unplugged.add("x")
    network.announce("b", P, via="x")
    announce(network, P, "ac")
    network.freeze_router()
    network.fail("a")
    assert network.exit_for(IN_P) == "c"


def test_a_short_pool_keeps_the_detour_of_the_bigger_link_of_a_path():
    swift = "[swift]\nmin_prefixes = 10\nburst_start = 10\ninfer_every = 10\nburst_end = 1\n"
    network = Network(
        "ab", extra=swift + "[timers]\ntag_grace_s = 1", router="max_virtual_next_hops = 11"
    )
    blocks = {far: many(20 + far, 100 * far) for far in range(2, 10)}
    for far, block in blocks.items():
        network.announce("a", *block, path=[64500, 1, far], settle=False)
        network.announce("b", *block, settle=False)
    network.run(5)
    assert network.said("edge: tags are short, so Swift leaves out some AS links")
    network.freeze_router()
    network.withdraw("a", *(block[n] for n in range(2) for block in blocks.values()))
    assert {network.exit_for(first_address(block[-1])) for block in blocks.values()} == {"b"}


def test_the_exports_of_two_routers_are_ranked_by_their_local_preference():
    network = Network("a", extra=SECOND_ROUTER)
    network.announce("edge", Q, local_pref=50)
    network.announce("edge2", Q, local_pref=60)
    assert network.route_for(IN_Q, "a").next_hop == ADDRESSES["edge2"]
    network.withdraw("edge2", Q)
    assert network.route_for(IN_Q, "a").next_hop == ADDRESSES["edge"]
