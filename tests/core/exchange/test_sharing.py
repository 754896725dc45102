"""Tags that participants share: how few they are, where they lead, and whom they cannot reach."""

import random

import pytest

from supercharger import config, pipelines
from supercharger.core.dataplane.entries import Table
from supercharger.core.dataplane.trace import Exit, follow
from supercharger.core.exchange.sharing import SHIPPED, sharers
from supercharger.core.exchange.withholding import CHECK_EVERY_S
from supercharger.errors import InputError
from supercharger.model.addresses import parse_address
from supercharger.model.five_tuple import Packet
from supercharger.pipelines import tofino
from supercharger.pipelines.interface import sizes
from supercharger.views.explain import explain
from supercharger.views.roles import view_of
from tests.sim.fabric import (
    ALL_FORMS,
    SHARED_FORM,
    SOURCE,
    Fabric,
    asn,
    config_text,
    mac,
    participant,
)
from tests.sim.network import IN_P, IN_Q, P, Q, many

GRACE_S = 20
TIMERS = f"[timers]\ntag_grace_s = {GRACE_S}\n"
NAMES = "abcdefghij"


def members(count=5, **keys):
    """Each sends port 80 to c, and port 443 to d."""
    policies = {80: "c", 443: "d"}.items()
    return [
        participant(
            name,
            port,
            **{"outbound": [{"dst_port": n, "to": to} for n, to in policies if to != name]}
            | keys.get(name, {}),
        )
        for port, name in enumerate(NAMES[:count], 1)
    ]


def announce(fabric):
    """b is the best way to both prefixes. P is also c's, and Q also d's."""
    fabric.announce(2, P, Q, path=())
    fabric.announce(3, P)
    fabric.announce(4, Q)
    fabric.run(3)
    return fabric


def exits(fabric, port):
    return [fabric.exit_for(port, dst, n) for dst in (IN_P, IN_Q) for n in (9, 80, 443)]


def reached_by(fabric, port):
    """Where it can get a packet to, with every MAC that the switch knows."""
    macs = [key[-1] for table in (Table.TAG, Table.SHARED_TAG) for key in fabric.switch[table]]
    macs += map(mac, fabric.owners)
    packets = [Packet(SOURCE, parse_address(IN_P), 1, n, 6) for n in (9, 80, 443)]
    ways = (follow(fabric.switch, port, to, packet).exit for to in macs for packet in packets)
    return {way.port for way in ways if isinstance(way, Exit)}


STEERED = [2, 3, 2, 2, 2, 4]


@pytest.mark.parametrize("count", [5, 10])
def test_more_participants_take_no_more_tags(count):
    fabric = announce(Fabric(*members(count), extra=SHARED_FORM))
    senders = [1, *range(5, count + 1)]
    assert [exits(fabric, port) for port in senders] == [STEERED] * len(senders)
    assert (len(fabric.switch[Table.SHARED_TAG]), len(fabric.switch[Table.TAG])) == (2, 0)
    fabric.freeze()
    fabric.fail(2)
    assert [exits(fabric, port) for port in senders] == [[3, 3, 3, 4, 4, 4]] * len(senders)


def test_a_prefix_with_more_targets_than_seats_keeps_every_policy():
    targets = dict(zip(range(2, 9), NAMES[1:8], strict=True))
    outbound = [{"dst_port": port, "to": name} for port, name in targets.items()]
    fabric = Fabric(*members(9, a={"outbound": outbound[:5]}), extra=SHARED_FORM)
    for port in targets:
        fabric.announce(port, P)
    fabric.run(3)
    assert [fabric.exit_for(1, IN_P, port) for port in targets] == [2, 3, 4, 5, 6, 2, 2]
    fabric.reload(*members(9, a={"outbound": outbound}))
    fabric.run(3)
    assert [fabric.exit_for(1, IN_P, port) for port in targets] == list(targets)
    assert [fabric.exit_for(9, IN_P, port) for port in (5, 80, 443)] == [2, 3, 4]


def test_no_router_gets_more_virtual_next_hops_than_it_has_room_for():
    limits = {name: {"max_virtual_next_hops": 8} for name in NAMES} | {
        "a": {"max_virtual_next_hops": 3}
    }
    fabric, rng = Fabric(*members(10, **limits), extra=SHARED_FORM), random.Random(0)
    for prefix in many(60):
        for length, port in enumerate(rng.sample(range(2, 11), 3)):
            fabric.announce(port, prefix, path=(7,) * length, settle=False)
    fabric.run(5)
    virtual = {
        port: len({r.next_hop for r in listener.routes.values() if r.next_hop & 0x8000})
        for port, listener in fabric.listeners.items()
    }
    assert virtual.pop(1) == 3
    assert max(virtual.values()) == 8


@pytest.mark.parametrize("form", ALL_FORMS)
@pytest.mark.parametrize("how", ["announce_to", "community"])
def test_no_mac_leads_to_one_who_announces_nothing_to_the_sender(form, how):
    keys = {"announce_to": ["b", "d", "e"]} if how == "announce_to" else {}
    fabric = Fabric(*members(c=keys), extra=ALL_FORMS[form] + TIMERS)
    fabric.announce(3, P, path=(), communities=(asn("a"),) if how == "community" else ())
    fabric.announce(3, Q, path=(7, 8), communities=(asn("a"),) if how == "community" else ())
    fabric.announce(2, P, Q)
    fabric.run(3)
    assert (reached_by(fabric, 1), reached_by(fabric, 5)) == ({2}, {2, 3})
    fabric.start_controller(sessions=False)
    assert (reached_by(fabric, 1), reached_by(fabric, 5)) == ({2}, {2, 3})


@pytest.mark.parametrize("form", ALL_FORMS)
def test_the_way_opens_with_a_route_and_closes_a_grace_time_after_the_last(form):
    fabric = Fabric(*members(), extra=ALL_FORMS[form] + TIMERS)
    fabric.announce(3, P, communities=(asn("a"),))
    fabric.announce(3, Q)
    assert fabric.exit_for(1, IN_Q) == 3
    fabric.run(3 * GRACE_S, step=1)
    fabric.freeze()
    fabric.withdraw(3, Q)
    fabric.run(GRACE_S - 1, step=1)
    assert fabric.exit_for(1, IN_Q) == 3
    fabric.run(2 * CHECK_EVERY_S + 2, step=1)
    assert (reached_by(fabric, 1), reached_by(fabric, 5)) == (set(), {3})


def test_after_a_restart_a_withheld_route_that_comes_first_bars_nobody():
    fabric = Fabric(*members(), extra=TIMERS)
    fabric.announce(3, Q)
    fabric.freeze()
    fabric.start_controller(sessions=False)
    for port in fabric.owners:
        fabric.connect(port, complete=port != 3)
    fabric.announce(3, P, communities=(asn("a"),))
    for _ in range(GRACE_S):
        fabric.announce(3, P, med=int(fabric.now), communities=(asn("a"),))
        fabric.run(2, step=1)
    assert fabric.exit_for(1, IN_Q) == 3


@pytest.mark.parametrize("before", ALL_FORMS)
@pytest.mark.parametrize("after", ALL_FORMS)
def test_a_restart_into_another_form_loses_no_packet_and_leaves_nothing_behind(before, after):
    fabric = announce(Fabric(*members(), extra=ALL_FORMS[before] + TIMERS, pool="10.0.128.0/29"))
    fabric.freeze()
    fabric.config = config.parse(config_text(members(), ALL_FORMS[after] + TIMERS, fabric.pool))
    fabric.start_controller()
    announce(fabric)
    old = exits(fabric, 1)
    assert old == STEERED if before == after else old[::3] == [2, 2]
    fabric.thaw()
    fabric.run(3 * GRACE_S, step=1)
    assert exits(fabric, 1) == STEERED
    assert bool(fabric.switch[Table.SHARED_TAG]) == (after == "shared")


def test_a_shared_tag_waits_for_the_slowest_router_but_not_for_all_at_once():
    fabric = announce(Fabric(*members(), extra=SHARED_FORM + TIMERS))
    engine, slow = fabric.engine, {fabric.owners[1].ports[0].address}
    work = engine.work
    engine.work = lambda limit, now, ready: work(limit, now, lambda address: address not in slow)
    fabric.withdraw(3, P)
    fabric.run(3 * GRACE_S, step=1)
    assert (len(fabric.switch[Table.SHARED_TAG]), fabric.exit_for(1, IN_P)) == (2, 2)
    slow ^= {fabric.owners[port].ports[0].address for port in (1, 5)}
    fabric.announce(2, *many(1))
    fabric.run(2 * GRACE_S, step=1)
    assert len(fabric.switch[Table.SHARED_TAG]) == 1


def test_explain_reads_a_shared_tag():
    fabric = announce(Fabric(*members(), extra=SHARED_FORM))
    view = view_of(fabric.engine)
    answer = explain(view, "a", parse_address(IN_P), Packet(SOURCE, parse_address(IN_P), 1, 80, 6))
    assert answer["exit"] == "c"
    assert "announced by c" in [field["means"] for field in answer["fields"]]
    (rows,) = view.peers([view.clients["a"]])
    assert rows["routers"][0]["protected"] == 2


def many_members(count, policies=1):
    outbound = [{"dst_port": n, "to": "p1"} for n in range(1, policies + 1)]

    return [participant(f"p{n}", n, outbound=outbound * (n > 1)) for n in range(1, count + 1)]


@pytest.mark.parametrize(
    ("count", "policies", "shared"), [(128, 1, False), (129, 1, True), (129, 22, False)]
)
def test_by_default_tags_are_shared_if_they_could_overflow_and_the_policies_still_fit(
    count, policies, shared
):
    assert bool(sharers(config.parse(config_text(many_members(count, policies))))) == shared


def test_that_default_goes_by_the_sizes_that_ship():
    p4infos = {
        "bmv2": pipelines.load().p4info,
        "tofino": pipelines.read_p4info(tofino.shipped("exchange")),
    }
    for target, p4info in p4infos.items():
        assert SHIPPED[target].items() <= sizes(p4info).items()


def test_a_reload_that_would_end_the_sharing_is_refused():
    sections = [each | {"max_virtual_next_hops": 40_000} for each in members()]
    fabric = Fabric(*sections)
    ranges = [{"src_port": "1-65534", "dst_port": "1-65534", "to": "b"}] * 4
    with pytest.raises(InputError, match="share_tags"):
        fabric.reload(sections[0] | {"outbound": ranges}, *sections[1:])


def test_the_mac_form_cannot_be_shared():
    with pytest.raises(InputError, match='share_tags = true takes tag_form = "index"'):
        config.parse(config_text(members(), '[exchange]\nshare_tags = true\ntag_form = "mac"\n'))


def test_the_first_releases_pipeline_gets_no_entry_for_a_table_that_it_lacks():
    class Attached(Fabric):
        def connect_switch(self):
            self.engine.pipeline_found(0, first_release=True)
            super().connect_switch()

    fabric = announce(Attached(*members(e={"announce_to": ["b"]}), extra=SHARED_FORM))
    fabric.announce(5, *many(1), communities=(asn("b"),))
    assert exits(fabric, 1) == STEERED
    assert not {Table.SHARED_TAG, Table.SHARED_ARP, Table.WITHHELD} & {
        write.table for write in fabric.writes
    }
