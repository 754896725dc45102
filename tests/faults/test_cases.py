"""Single faults, each at its worst moment."""

import pytest

from supercharger.core import reload
from supercharger.core.dataplane.entries import Action, Table
from supercharger.core.dataplane.reconciler import AUDITED, no_entries
from supercharger.core.ha.standby_sync import Readings
from supercharger.core.l2.rate_limit import PACKETS_A_SECOND, ArpLimit
from supercharger.daemon.cache import store
from supercharger.errors import InputError, RunError
from supercharger.model.addresses import first_address, parse_address, parse_prefix
from supercharger.model.events import ArpSeen, Update
from supercharger.model.routes import Attributes
from tests.core.cache.small_fib import SmallFib
from tests.faults.shape import Shape, config_of
from tests.faults.walk import SWIFT, Walk
from tests.sim import network as simple
from tests.sim.hosts import ADDRESSES, PEERS
from tests.sim.network import IN_P, IN_Q, Q, multihomed

CACHED = Shape(fib_size=12, swift=SWIFT)


def settled(shape):
    walk = Walk(shape, ingredients=set())
    walk.shift_traffic()
    walk.world.run(30)
    return walk.world, walk.world.routers["edge"]


@pytest.mark.parametrize("shape", [Shape(swift=SWIFT), CACHED, CACHED._replace(twins=True)])
def test_a_restart_changes_nothing_in_the_router_or_the_switch(shape):
    world, router = settled(shape)
    before = router.changes, [switch.writes for switch in world.switches]
    assert len(router.prefixes) > 2
    world.crash()
    while not world.primary or router.stale["first"]:
        world.run(0.25)
    assert (router.changes, [switch.writes for switch in world.switches]) == before


@pytest.mark.parametrize("empty", [0, 1])
def test_a_new_controller_keeps_the_tags_if_it_meets_an_empty_twin_first(empty):
    world, _ = settled(CACHED._replace(twins=True))
    tags = dict(world.switches[0].entries[Table.TAG])
    world.reboot_switch(empty)
    world.crash()
    while not world.primary:
        world.run(0.25)
    world.switches[1 - empty].unreachable_until = world.now + 0.75
    world.run(5)
    assert [switch.entries[Table.TAG] for switch in world.switches] == [tags, tags]
    world.heal()
    world.referee.check_settled()


def test_a_standby_refills_an_empty_switch_with_the_tags_that_it_followed():
    world, _ = settled(Shape(standby=True, swift=SWIFT))
    tags = dict(world.switches[0].entries[Table.TAG])
    standby = world.controllers["second"].engine
    standby.takeover.follow(no_entries(), world.now)
    standby.adopt(no_entries(), world.now)
    assert standby.tables.wanted[Table.TAG] == tags


def test_the_router_gets_no_tag_that_a_lost_twin_has_missed():
    network = multihomed("abc", twins=True)
    for name in "bc":
        network.announce(name, Q, settle=False)
    network.engine.work(100, network.now, lambda _: True)
    network.engine.switch_lost(1)
    network.run(0.2, step=0.02)
    assert (network.exit_for(IN_Q), network.tagged(IN_Q)) == ("b", False)
    network.connect_switch(1)
    network.run(6)
    assert network.tagged(IN_Q)


def test_protection_comes_back_with_the_switch_however_often_that_was_lost():
    network = simple.Network()
    for prefix, address, peers in (simple.P, IN_P, "ab"), (Q, IN_Q, "bc"):
        network.engine.switch_lost(0)
        for name in peers:
            network.announce(name, prefix)
        network.run(1)
        assert not network.tagged(address)
        network.connect_switch()
        network.run(1)
        assert network.tagged(address)


def test_a_standby_takes_no_tag_that_a_twin_out_of_its_reach_may_lack():
    empty, full, readings = no_entries(), multihomed().switch, Readings()
    assert readings.common([full, None], dead=[]) is None
    readings.common([empty, empty], dead=[])
    assert readings.common([full, None], dead=[])[Table.TAG] == {}
    assert readings.common([full, None], dead=[1])[Table.TAG] == full[Table.TAG]


def test_every_address_is_announced_if_the_switch_was_found_empty():
    network = multihomed()
    network.run(1, step=0.05)
    next_hop = network.route_for(IN_P).next_hop
    assert sum(arp.sender == next_hop for _, arp in network.arps) == 3


def test_a_failover_does_not_wait_for_cache_miss_to_be_read():
    world, router = settled(CACHED)
    (switch,), engine = world.switches, world.primary.engine
    engine.switch_lost(0)
    engine.switch_connected(0, switch.read(AUDITED))
    misses = dict(switch.entries[Table.CACHE_MISS])
    shared = [p for p in world.peers["a"].routes if p in world.peers["b"].routes]
    world.fail_peer("a")
    world.run(1)
    assert {world.exit_for(router, first_address(p), switch) for p in shared} == {"b"}
    assert switch.entries[Table.CACHE_MISS] == misses


def test_a_local_prefix_stays_in_cache_miss_until_the_routers_table_is_in():
    network, key = SmallFib(5), (1, parse_prefix(Q))
    network.announce("edge", Q)
    network.start_controller(sessions=False)
    for name in "edge", *"abc":
        network.connect(name, complete=name != "edge")
    network.run(2)
    assert key in network.switch[Table.CACHE_MISS]
    network.end_tables(["edge"])
    assert key not in network.switch[Table.CACHE_MISS]


def test_a_reload_shrinks_and_grows_the_fib():
    world, router = settled(CACHED)
    engine, sizes = world.primary.engine, [len(router.prefixes)]
    for fib_size in 3, 12:
        new = config_of(CACHED._replace(fib_size=fib_size), "first")
        assert not list(engine.role.obstacles(new))
        reload.apply(engine, new, "config", world.now)
        for _ in range(40):
            world.run(0.25)
            world.referee.check_settled()
        sizes.append(len(router.prefixes))
    assert sizes[0] > 3 >= sizes[1] and sizes[2] > 3
    assert list(engine.role.obstacles(config_of(Shape(swift=SWIFT), "first")))


def test_a_new_primary_fills_the_fib_only_when_the_old_ones_entries_are_gone():
    world, router = settled(CACHED._replace(standby=True))
    world.crash("first")
    world.run(5)
    assert len(router.routes["second"]) == 1
    world.run(20)
    assert (len(router.routes["first"]), len(router.routes["second"]) > 1) == (1, True)
    world.referee.check_settled()


def test_a_new_primary_waits_for_as_long_as_the_old_ones_return_keeps_its_entries():
    world, router = settled(CACHED._replace(standby=True))
    world.crash("first")
    while "first" not in world.controllers:
        world.run(0.25)
    world.controllers["first"].dial_at["a"] = world.now + 100
    world.run(8)
    world.crash("first")
    assert len(router.routes["first"]) > 1
    while len(router.routes["first"]) > 1:
        assert len(router.routes["second"]) == 1
        world.run(0.25)


@pytest.mark.parametrize("table", AUDITED)
def test_a_newer_format_in_any_table_leaves_the_switch_alone(table):
    network = multihomed()
    network.switch[table][99, 99] = Action("new", (), b"\x02{}")
    writes = len(network.writes)
    with pytest.raises(RunError, match="format 2"):
        network.start_controller()
    assert len(network.writes) == writes


def test_a_flood_of_arp_does_not_use_up_a_neighbours_allowance():
    network = multihomed()
    engine, port = network.engine, simple.HOSTS["a"]
    limit = ArpLimit(engine.adjacencies, engine.outbox, engine.segment.awaits)
    strangers = [ArpSeen(parse_address("10.0.16.0") + n, 2 * n + 2, port) for n in range(2000)]
    borrowed = [ArpSeen(ADDRESSES["a"], 2, port + 1)] * 2000
    assert sum(limit.admits(seen, 0) for seen in strangers + borrowed) == 2 * PACKETS_A_SECOND
    assert limit.admits(ArpSeen(ADDRESSES["a"], simple.MACS["a"], port), 0)
    assert limit.admits(strangers[0], 1)
    network.settle()
    assert network.said("ARP packets a second")


def test_a_flood_that_crowds_out_every_probe_kills_no_next_hop():
    network = simple.Network()
    network.announce("a", simple.P, via="x")
    network.announce("b", simple.P)
    network.run(1)
    network.unplugged |= set(simple.HOSTS)
    for _ in range(20):
        network.engine.arp(ArpSeen(parse_address("10.0.16.1"), 2, 20), network.now)
        network.run(0.25)
    assert network.exit_for(IN_P) == "x"


ENTRIES = [(parse_prefix("20.0.0.0/8"), parse_address("10.0.128.1")), (parse_prefix(Q), None)]


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_the_caches_file_gives_back_what_was_stored(tmp_path, encoding):
    path = tmp_path / "cache.txt"
    assert store.load(path) == []
    store.save(path, ENTRIES)
    path.write_text(path.read_text() + "\n", encoding, newline="\r\n")
    assert store.load(path) == ENTRIES


@pytest.mark.parametrize(
    "text",
    ["", "supercharger cache 2\n", f"{store.HEADER}\n20.0.0", f"{store.HEADER}\n::/9 switch"],
)
def test_a_damaged_or_newer_file_is_refused_by_name_and_line(tmp_path, text):
    path = tmp_path / "cache.txt"
    path.write_text(text)
    with pytest.raises(InputError, match=r"cache\.txt: line [12]"):
        store.load(path)


@pytest.mark.parametrize("exchange", [False, True])
def test_a_link_code_that_was_given_before_the_switch_was_read_yields_to_the_switchs(exchange):
    walk = Walk(Shape(swift=SWIFT, exchange=exchange), ingredients=set())
    world = walk.world
    for name, blocks in walk.offers.items():
        for block in blocks[:2]:
            route = Attributes(ADDRESSES[name], (PEERS[name], 64400, 64401))
            world.send(name, Update(ADDRESSES[name], route, block))
    world.run(10)
    world.crash()
    world.switches[0].unreachable_until = world.now + 15
    world.run(20)
    world.heal()
    world.outlast_grace_times()
    numbers = [code.number for code in world.primary.engine.codes.carried.values()]
    assert len(numbers) == len(set(numbers)) > 1
    world.referee.check_settled()
