"""What the two families do together, and what each keeps to itself."""

import asyncio
import subprocess
import tracemalloc
from itertools import product

import pytest

from supercharger import config
from supercharger.config.monitoring import Recording
from supercharger.core import reload
from supercharger.core.dataplane.entries import Table
from supercharger.core.dataplane.trace import Exit, follow, resolve
from supercharger.core.outputs import ArpRequest, Reset
from supercharger.core.tags.virtual_next_hops import Pool
from supercharger.daemon.recorder import Recorder
from supercharger.errors import InputError
from supercharger.model.addresses import (
    Family,
    family_of,
    first_address,
    format_address,
    make_prefix,
    parse_address,
    parse_prefix,
    prefix_family,
    prefix_length,
)
from supercharger.model.events import (
    ArpSeen,
    BfdEvent,
    BfdState,
    EndOfRib,
    Loss,
    Refresh,
    SessionDown,
    SessionUp,
    Update,
    VrpsChanged,
)
from supercharger.model.routes import GRACEFUL_SHUTDOWN, Attributes
from supercharger.model.vrps import Vrps
from supercharger.views.explain import explain
from supercharger.views.roles import view_of
from tests.cli.command import supercharger
from tests.core.l2.test_adjacencies import misdirected_to
from tests.core.swift.test_reroutes import SWIFT
from tests.daemon.test_metrics import Watched
from tests.needs import needs_program
from tests.sim.network import ADDRESSES, ASNS, HOSTS, MACS, Network, config_text, many
from tests.waiting import asynchronous, until

V4, V6 = Family
SIX = {name: parse_address(f"2001:db8::{host}") for name, host in HOSTS.items()}
OWNERS = {address: name for each in (ADDRESSES, SIX) for name, address in each.items()}
FAR = {V4: parse_prefix("198.51.100.0/24"), V6: parse_prefix("2001:db8:a::/48")}
OWN = {V4: parse_prefix("192.0.2.0/24"), V6: parse_prefix("2001:db8::/48")}
CONTROLLER = """
    virtual_next_hops = "10.0.128.0/21"
    address6 = "2001:0DB8:0::2"
    subnet6 = "2001:db8::/63"
    virtual_next_hops6 = "2001:db8:0:1::/64"
"""


def text_of(over=None, without_ipv4=""):
    def keys(name):
        own = f'address6 = "{format_address(SIX[name])}"\n' * (name not in without_ipv4.split())
        return own + (f'session_over = "{over}"\n' if over else "")

    peers = {name: keys(name) + f"local_pref = {200 - i}" for i, name in enumerate("ab")}
    text = config_text("ab", CONTROLLER, keys("edge"), **peers)
    for name in without_ipv4.split():
        text = text.replace(format_address(ADDRESSES[name]), format_address(SIX[name]))
    return text


class DualStack(Network):
    """The router and two peers, which both announce `FAR`. A is preferred."""

    def __init__(self, over=None, without_ipv4="", with_bfd=tuple(Family), extra=""):
        self.told, self.ends = {}, []
        super().__init__("ab", start=False)
        self.config = config.parse(text_of(over, without_ipv4) + extra)
        self.switch.update({table: {} for table in self.switch})
        self.start_controller(sessions=False)
        self.sections = {each.name: each for each in self.config.neighbours}
        for name in self.sections:
            for family in Family:
                self.event(SessionUp(self.session(name, family), 1, 120, family=family))
                if name != "edge" and family in with_bfd:
                    self.event(BfdEvent(self.session(name, family), BfdState.UP))
                self.offer(name, family)
                self.event(EndOfRib(self.session(name, family), family))
        self.run(1)
        self.urgent_batches.clear()

    def session(self, name, family):
        return next(a for a, some in self.sections[name].bgp_sessions.items() if family in some)

    def offer(self, name, family, via=None):
        own = self.sections[name].addresses
        attributes = Attributes(
            via or own.get(family) or own[V6], (ASNS[name], 7) if name in ASNS else ()
        )
        prefix = (FAR if name in ASNS else OWN)[family]
        self.event(Update(self.session(name, family), attributes, [prefix]))

    def _carry_out(self, output):
        match output:
            case Update():
                name = self.engine.neighbours[output.neighbour].name
                assert {*map(prefix_family, (*output.announced, *output.withdrawn))} == {
                    family_of(output.neighbour)
                }
                for prefix in output.withdrawn:
                    self.told.pop((name, prefix), None)
                self.told |= {(name, prefix): output.attributes for prefix in output.announced}
            case EndOfRib():
                self.ends.append(output.neighbour)
            case Reset():
                self.resets.append(output.neighbour)
            case ArpRequest():
                name = OWNERS.get(output.target)
                if name and name not in self.unplugged:
                    self.engine.arp(ArpSeen(output.target, MACS[name], HOSTS[name]), self.now)
            case _:
                super()._carry_out(output)

    def exits(self, told=None):
        """For each family, by the routes that the router has now or had then."""
        ways = []
        for family, prefix in FAR.items():
            next_hop = (told or self.told)["edge", prefix].next_hop
            if next_hop not in OWNERS:
                assert family_of(next_hop) is family
                way = follow(self.switch, 1, resolve(self.switch, 1, next_hop)).exit
                assert isinstance(way, Exit)
                next_hop = ADDRESSES[next(name for name in MACS if MACS[name] == way.mac)]
            ways.append(OWNERS[next_hop])
        return "".join(ways)

    def lose_bfd(self, name, family):
        self.engine.bfd(BfdEvent(self.session(name, family), BfdState.DOWN, True), self.now)


@pytest.mark.parametrize("with_bfd", [[V4], [V4, V6]], ids=["one BFD", "two"])
@pytest.mark.parametrize("over", [None, "ipv4", "ipv6"])
def test_one_failure_moves_both_families_in_one_batch(over, with_bfd):
    network = DualStack(over, with_bfd=with_bfd)
    before = dict(network.told)
    assert network.exits() == "aa"
    network.lose_bfd("a", V4)
    network._write(0)
    assert network.exits(before) == "bb"
    assert [[write.table for write in batch] for batch in network.urgent_batches] == [
        [Table.BACKUP_GROUP] * 2
    ]


def test_a_family_whose_own_bfd_stays_up_keeps_its_routes_and_gets_its_traffic_back():
    network = DualStack()
    network.lose_bfd("a", V6)
    network.settle()
    assert network.resets == [SIX["a"]]
    assert network.engine.neighbours[ADDRESSES["a"]].prefixes == 1
    network.run(11)
    assert network.exits() == "ab"


def test_a_family_without_bfd_of_its_own_ends_with_the_others():
    """An exception to the rule: the router alone would have kept the IPv6 session."""
    network = DualStack(with_bfd=[V4])
    network.lose_bfd("a", V4)
    network.settle()
    assert network.resets == [ADDRESSES["a"], SIX["a"]]


@pytest.mark.parametrize(("family", "exits"), [(V4, "ba"), (V6, "ab")])
def test_a_session_that_closes_takes_only_its_own_family(family, exits):
    network = DualStack()
    before = dict(network.told)
    network.event(SessionDown(network.session("a", family), "closed"))
    network.run(30)
    assert network.exits(before) == network.exits() == exits


def test_a_peer_whose_ipv6_never_comes_keeps_its_ipv4():
    network = DualStack(with_bfd=[V4])
    network.start_controller(sessions=False)
    answer = network.engine.arp
    network.engine.arp = lambda seen, now: seen.address == SIX["a"] or answer(seen, now)
    for name in "edge", "a", "b":
        network.event(SessionUp(ADDRESSES[name], 1))
        network.offer(name, V4)
        network.event(EndOfRib(ADDRESSES[name]))
    network.run(200, step=0.5)
    assert network.exits()[0] == "a" and not network.resets


def test_graceful_restart_is_for_each_family_of_one_session():
    network, session = DualStack("ipv4"), ADDRESSES["a"]
    network.event(SessionDown(session, "gone", Loss.DROPPED))
    assert network.exits() == "aa"
    network.event(SessionUp(session, 1, 120, True, False, family=V4))
    network.event(SessionUp(session, 1, 120, True, True, family=V6))
    network.event(EndOfRib(session, V4))
    assert network.exits() == "ba"
    network.event(EndOfRib(session, V6))
    assert network.exits() == "bb"


def test_a_family_that_the_peer_does_not_offer_is_not_waited_for():
    network = DualStack("ipv4")
    network.start_controller(sessions=False)
    network.ends.clear()
    for name in "edge", "b":
        for family in Family:
            network.event(SessionUp(ADDRESSES[name], 1, family=family))
            network.event(EndOfRib(ADDRESSES[name], family))
    network.event(SessionUp(ADDRESSES["a"], 1, 0, True, refused=(V6,)))
    network.run(1)
    assert SIX["edge"] in network.ends and ADDRESSES["edge"] not in network.ends


def test_a_refresh_repeats_one_family():
    network = DualStack("ipv4")
    network.told.clear()
    network.event(Refresh(ADDRESSES["edge"], V6))
    assert list(network.told) == [("edge", FAR[V6])]


def test_each_familys_prefixes_reach_the_peers_with_the_routers_address_in_it():
    told = DualStack().told
    assert [told["a", OWN[family]].next_hop for family in Family] == [
        ADDRESSES["edge"],
        SIX["edge"],
    ]


def test_one_drain_is_for_both_families():
    network = DualStack()
    network.drain("a")
    assert network.exits() == "bb"
    assert all(GRACEFUL_SHUTDOWN in network.told["a", p].communities for p in OWN.values())
    network.drain("a", False)
    assert network.exits() == "aa"


@pytest.mark.parametrize("family", Family)
@pytest.mark.parametrize("via", ["fe80::1", "2001:db8::11"])
def test_any_of_a_peers_addresses_names_that_peer(family, via):
    network = DualStack("ipv6")
    network.event(Update(SIX["b"], None, (), [FAR[family]]))
    network.offer("a", family, via=parse_address(via))
    assert network.told["edge", FAR[family]].next_hop == network.sections["a"].addresses[family]


def test_peers_without_ipv4_addresses_carry_and_protect_ipv4():
    network = DualStack("ipv6", without_ipv4="a b")
    before = dict(network.told)
    assert network.exits() == "aa" and before["a", OWN[V4]].next_hop == SIX["edge"]
    # Both families have one tag here, and IPv4's must outlive IPv6's.
    for name in "ab":
        network.event(Update(SIX[name], None, (), [FAR[V6]]))
    network.run(700, step=20)
    before["edge", FAR[V6]] = Attributes(SIX["b"], ())
    network.lose_bfd("a", V4)
    network.settle()
    assert network.exits(before) == "bb"
    assert network.told["edge", FAR[V4]].next_hop == SIX["b"]


def test_a_reload_adds_and_removes_a_peers_ipv6_without_touching_its_ipv4():
    network = DualStack()
    text = text_of()
    fewer = config.parse(text.replace('address6 = "2001:db8::11"', ""))
    reload.apply(network.engine, fewer, "config", network.now)
    network.settle()
    assert network.exits() == "ab"
    reload.apply(network.engine, config.parse(text), "config", network.now)
    network.event(SessionUp(SIX["a"], 1))
    network.offer("a", V6)
    network.event(EndOfRib(SIX["a"]))
    network.run(11)
    assert network.exits() == "aa" and not network.resets


@pytest.mark.parametrize(("before", "after"), [("ipv4", None), (None, "ipv6"), ("ipv4", "ipv6")])
def test_a_reload_that_moves_a_family_to_another_session_ends_the_old_one(before, after):
    network = DualStack(before)
    start = text_of(before).partition("[[peer]]")[0]
    text = start + "[[peer]]" + text_of(after).partition("[[peer]]")[2]
    reload.apply(network.engine, config.parse(text), "config", network.now)
    network.settle()
    assert not network.told.keys() & {("edge", prefix) for prefix in FAR.values()}
    assert {*network.resets} == {each[name] for each in (ADDRESSES, SIX) for name in "ab"}


def test_a_router_that_refuses_ipv6_next_hops_gets_the_best_of_the_other_routes():
    network = DualStack("ipv6", without_ipv4="a")
    network.event(SessionUp(SIX["edge"], 1, family=V4, refuses_ipv6_next_hops=True))
    assert network.told["edge", FAR[V4]].next_hop == ADDRESSES["b"]
    assert network.exits() == "ba"


def test_a_third_partys_ipv6_next_hop_for_ipv4_is_rejected_unless_the_routers_take_it():
    network = DualStack("ipv6")
    network.offer("a", V4, via=SIX["x"])
    network.run(1)
    assert network.exits() == "xa"
    network = DualStack("ipv4")
    network.offer("a", V4, via=SIX["x"])
    assert network.exits() == "ba" and network.said("its next hop is IPv6")


@pytest.mark.parametrize(("family", "exits"), [(V4, "ba"), (V6, "ab")])
def test_a_burst_reroutes_only_the_family_that_has_it(family, exits):
    network = DualStack("ipv4", extra=SWIFT)
    behind = {V4: many(40), V6: [parse_prefix(f"2001:db8:f{n:02}::/48") for n in range(40)]}
    for each, name in product(Family, "ab"):
        attributes = Attributes(ADDRESSES[name], (ASNS[name], HOSTS[name], 7))
        network.event(Update(ADDRESSES[name], attributes, [FAR[each], *behind[each]]))
    network.run(3)
    before = dict(network.told)
    for prefix in behind[family]:
        network.event(Update(ADDRESSES["a"], None, (), [prefix]))
    assert network.exits(before) == exits


@pytest.mark.parametrize(("family", "exits"), [(V4, "ba"), (V6, "ab")])
@pytest.mark.parametrize("shorter_by", [0, 1, 8])
def test_a_changed_roa_has_the_routes_inside_it_judged_again(family, exits, shorter_by):
    network = DualStack(extra='[[policy.import_rules]]\nrpki = "invalid"\naction = "reject"')
    attributes = Attributes(network.sections["b"].addresses[family], (ASNS["b"], 8))
    network.event(Update(network.session("b", family), attributes, [FAR[family]]))
    assert network.exits() == "aa"

    length, vrps = prefix_length(FAR[family]), Vrps()
    roa = make_prefix(first_address(FAR[family]), length - shorter_by)
    vrps.add(roa, length, 8)
    network.engine.rpki(VrpsChanged(vrps, [roa]))
    network.run(1)
    assert network.exits() == exits


def test_ipv4_that_a_peer_without_ipv4_sends_to_the_controller_goes_to_the_router():
    network = DualStack("ipv6", without_ipv4="a")
    network.run(1)
    assert misdirected_to(network, "a") == "edge"


def test_the_metrics_have_one_series_for_each_family():
    found = Watched(DualStack()).scrape()
    for family in Family:
        assert found["session_up", family, "a"] == found["protected_prefixes", family, "edge"] == 1


@pytest.mark.parametrize("over", [None, "ipv4", "ipv6"])
@asynchronous
async def test_a_recording_replays_both_families(tmp_path, over):
    network = DualStack(over)
    recorder = Recorder(Recording(directory=str(tmp_path)), network.engine)
    writing = asyncio.create_task(recorder.run())
    await until(lambda: not recorder.pending)
    recorder.record(Update(network.session("a", V6), None, (), [FAR[V6]]))
    writing.cancel()
    await asyncio.wait([writing])
    (path,) = tmp_path.glob("*.mrt")
    assert supercharger("replay", path, "--family", "both", "--routes-out", "-").stdout.split() == [
        "prefix,next_hop,backup",
        "198.51.100.0/24,10.0.0.11,10.0.0.12",
        "2001:db8:a::/48,2001:db8::12,",
    ]
    text = subprocess.check_output([needs_program("bgpdump"), "-m", path], text=True)
    assert "|A|2001:db8::12|64501|2001:db8:a::/48|64501 7|IGP|2001:db8::12|" in text
    assert text.endswith("|W|2001:db8::11|64500|2001:db8:a::/48\n")


def test_explain_and_show_know_each_family():
    network = DualStack()
    view = view_of(network.engine)
    answer = explain(view, "edge", parse_address("2001:DB8:A:0::7"))
    assert (answer["address"], answer["prefix"]) == ("2001:db8:a::7", "2001:db8:a::/48")
    assert (answer["exit"], answer["failures"]) == ("a", [{"failure": "next hop a", "exit": "b"}])
    rows = [
        row for some in view.peers(view.clients["edge"].channels) for row in some.get("routers", ())
    ]
    assert [(row["family"], row["address"], row["protected"]) for row in rows] == [
        ("ipv4", "10.0.0.1", 1),
        ("ipv6", "2001:db8::1", 1),
    ]


def test_a_pool_of_any_size_costs_no_memory():
    tracemalloc.start()
    pool = Pool(parse_prefix("2001:db8::/64"), parse_prefix("2001:db8::/63"), 512, 60)
    first = pool.take(1).address
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (format_address(first), pool.free) == ("2001:db8::1", 511) and peak < 20_000


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('subnet6 = "2001:db8::/63"', "", "controller.subnet6: is missing"),
        ("2001:db8:0:1::/64", "2001:db9::/64", "virtual_next_hops6: 2001:db9::/64 is outside"),
        (
            "2001:db8:0:1::/64",
            "2001:db8::/112",
            "contains 2001:db8::2, which is controller.address6",
        ),
        ("2001:db8::12", "2001:DB8:0::11", "2001:db8::11 is already peer[1].address6"),
        ("2001:db8::12", "fe80::12", "peer[2].address6: fe80::12 is link-local"),
        ("2001:db8::12", "10.0.0.13", "10.0.0.13 is not an IPv6 address"),
        ('"10.0.0.12"', '"2001:db8::13"', "address is IPv6 already"),
        ('address6 = "2001:db8::12"', 'session_over = "ipv6"', "takes an IPv6 address"),
        ('address6 = "2001:db8::1"', 'session_over = "ipv4"', "need a next hop in each family"),
        ("10.0.0.0/16", "2001:db8:1::/64", "controller.subnet: it must be IPv4"),
    ],
)
def test_a_wrong_config_is_refused_with_its_cause(old, new, complaint):
    with pytest.raises(InputError) as error:
        config.parse(text_of().replace(old, new))
    assert complaint in str(error.value)


def test_ipv6_next_hops_for_ipv4_need_a_router_that_takes_them():
    text = text_of("ipv6", without_ipv4="a").replace('session_over = "ipv6"', "", 1)
    with pytest.raises(InputError, match="the router 'edge' needs session_over"):
        config.parse(text)


def test_a_controller_with_ipv6_alone_needs_a_router_id():
    text = config_text("ab").replace("10.0.128.0/21", "2001:db8::1:0/112")
    text = text.replace("10.0.0.0/16", "2001:db8::/64").replace("10.0.0.", "2001:db8::")
    with pytest.raises(InputError, match="router_id"):
        config.parse(text)
    loaded = config.parse(text.replace("asn = 64496", 'asn = 64496\nrouter_id = "192.0.2.1"'))
    assert loaded.families == [V6] and loaded.controller.identifier == parse_address("192.0.2.1")

    text = text.replace("asn = 64496", 'asn = 64496\nrouter_id = "192.0.2.1"')
    text += '\n[standby]\npartner = "2001:db8::4"\n'
    with pytest.raises(InputError, match="partner_router_id"):
        config.parse(text)
    assert config.parse(text + 'partner_router_id = "192.0.2.4"').standby
