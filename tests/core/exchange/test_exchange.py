import pytest

from supercharger import config
from supercharger.core.dataplane.entries import Table
from supercharger.core.engine import engine_for
from supercharger.core.exchange import role
from supercharger.errors import InputError
from supercharger.model.addresses import parse_address
from supercharger.model.events import ArpSeen, EndOfRib, Refresh
from supercharger.model.five_tuple import Packet
from supercharger.views.explain import explain
from supercharger.views.roles import view_of
from tests.sim.fabric import (
    CONTROLLER,
    FORMS,
    INDEX_FORM,
    MAC_FORM,
    SOURCE,
    Fabric,
    address,
    asn,
    config_text,
    example,
    mac,
    participant,
)
from tests.sim.network import IN_P, IN_Q, P, Q, many

SWIFT = "min_prefixes = 20\nburst_start = 5\ninfer_every = 10\nburst_end = 1\n"
FAR = many(100)
IN_FAR = "20.0.99.1"


@pytest.fixture(params=FORMS)
def form(request):
    return FORMS[request.param] + SWIFT


def announce_all(fabric, *prefixes):
    fabric.announce(2, *prefixes, path=(400, 500), settle=False)
    for port in 3, 4:
        fabric.announce(port, *prefixes, path=(600, 700, 500), settle=False)
    fabric.run(3)


def running(form, **keys):
    fabric = Fabric(*example(**keys), extra=form)
    announce_all(fabric, P, *FAR)
    return fabric


def exits(fabric, dst=IN_P):
    return [fabric.exit_for(1, dst, port) for port in (9, 80, 4321, 4322)]


def test_the_examples_policies_steer_by_port(form):
    assert exits(running(form)) == [2, 2, 3, 4]


def test_the_path_and_med_are_untouched_and_nobody_gets_its_own_route(form):
    fabric = Fabric(*example(), extra=form)
    fabric.announce(3, P, path=(7, 7), med=50, communities=(9,), local_pref=300)
    assert fabric.route_for(1, IN_P)[:7] == (address(3), (asn("c"), 7, 7), 0, 50, None, (9,), b"")
    assert fabric.route_for(3, IN_P) is fabric.route_for(4, IN_P) is None


def test_a_policy_follows_announcements_without_a_change_of_rules(form):
    fabric = running(form)
    fabric.announce(2, Q)
    assert exits(fabric, IN_Q) == [2, 2, 2, 2]
    fabric.writes.clear()
    fabric.announce(3, Q, path=(1, 2))
    assert exits(fabric, IN_Q) == [2, 2, 3, 4]
    assert Table.OUTBOUND_POLICY not in {write.table for write in fabric.writes}


def test_a_policy_does_not_reach_one_who_announces_only_to_others(form):
    assert exits(running(form, c={"announce_to": ["b"]})) == [2, 2, 2, 2]


def test_anothers_next_hop_is_rejected():
    fabric = Fabric(*example())
    fabric.announce(2, P)
    fabric.announce(2, P, via=3)
    assert fabric.route_for(1, IN_P) is None
    assert fabric.said("is not this participant's")


def test_a_dead_participant_and_its_policies_go_in_one_batch(form):
    fabric = running(form)
    fabric.freeze()
    fabric.urgent_batches.clear()
    plan = fabric.engine.failover_plan(address(2))
    fabric.fail(2, settle=False)
    fabric._write(0)
    assert exits(fabric) == [3, 3, 3, 4]
    assert {(w.table, w.key): w.action for w in fabric.urgent_batches[0]} == plan


def test_a_dead_port_leaves_its_traffic_to_the_other_and_gets_it_back_after_a_hold_down(form):
    fabric = running(form)
    fabric.freeze()
    fabric.fail(3, settle=False)
    fabric._write(0)
    assert exits(fabric) == [2, 2, 4, 4]
    fabric.thaw()
    fabric.settle()
    fabric.connect(3)
    announce_all(fabric, P)
    assert exits(fabric) == [2, 2, 4, 4]
    fabric.run(11)
    assert exits(fabric) == [2, 2, 3, 4]


@pytest.mark.parametrize(("yields", "port_80"), [(True, 3), (False, 2)])
def test_a_burst_reroutes_everyone_and_overrides_policies_unless_they_opt_out(
    form, yields, port_80
):
    policy = {"dst_port": 80, "to": "b", "yield_to_reroutes": yields}
    fabric = Fabric(*example(a={"outbound": [policy]}), participant("d", 5), extra=form)
    announce_all(fabric, *FAR)
    fabric.freeze()
    fabric.withdraw(2, *FAR[:10])
    assert exits(fabric, IN_FAR) == [3, port_80, 3, 4]
    assert fabric.exit_for(5, IN_FAR) == 3


def test_one_link_can_have_more_than_sixteen_backups():
    backups = range(3, 43)
    others = (participant(f"{chr(0x100 + port)}", port) for port in backups)
    fabric = Fabric(participant("a", 1), participant("b", 2), *others, extra=INDEX_FORM + SWIFT)
    fabric.announce(2, *FAR, path=(400, 500), settle=False)
    for port in backups:
        fabric.announce(port, FAR[-port], path=(600, 700, 500), settle=False)
    fabric.run(3)
    fabric.freeze()
    fabric.withdraw(2, *FAR[:10])
    assert [fabric.exit_for(1, FAR[-port] >> 8) for port in backups] == list(backups)


def test_the_form_is_chosen_by_what_fits():
    def chosen(extra, **keys):
        text = config_text(example(**keys), extra.replace('tag_form = "mac"', ""))
        return engine_for(config.parse(text), 0).role.form.name

    assert chosen("") == "index"
    assert chosen(MAC_FORM) == "mac"
    assert chosen(MAC_FORM.replace("[exchange]", "[exchange]\nmask_bits = 1")) == "index"


def test_a_reload_applies_only_the_difference(form):
    fabric = running(form)
    told = fabric.listeners[1].updates
    fabric.writes.clear()
    sections = example()
    sections[0]["outbound"][1]["dst_port"] = 9
    assert fabric.reload(*sections) == ["changed the participant a"]
    assert exits(fabric) == [3, 2, 2, 4]
    assert (len(fabric.writes), fabric.listeners[1].updates) == (2, told)
    with pytest.raises(InputError, match=r"participant\[2\].asn: changing this takes a restart"):
        fabric.reload(*example(b={"asn": 7}))


def test_a_restart_keeps_every_virtual_next_hop_and_writes_nothing(form):
    fabric = running(form)
    fabric.run(700, step=10)
    before = dict(fabric.listeners[1].routes)
    fabric.freeze()
    fabric.writes.clear()
    fabric.start_controller(sessions=False)
    for port in fabric.owners:
        fabric.connect(port, complete=False)
    announce_all(fabric, P, *FAR)
    assert not fabric.listeners[1].routes
    for port in fabric.owners:
        fabric.event(EndOfRib(address(port)))
    fabric.run(3)
    assert fabric.listeners[1].routes == before
    assert fabric.writes == []


@pytest.mark.parametrize(("first", "second"), [("mac", "index"), ("index", "mac")])
def test_a_restart_in_another_form_keeps_forwarding(first, second):
    fabric = running(FORMS[first] + SWIFT)
    fabric.freeze()
    fabric.config = config.parse(config_text(example(), FORMS[second] + SWIFT))
    fabric.start_controller(sessions=False)
    assert exits(fabric) == [2, 2, 2, 2]
    for port in fabric.owners:
        fabric.connect(port)
    announce_all(fabric, P)
    fabric.thaw()
    assert exits(fabric) == [2, 2, 3, 4]


def test_a_restart_keeps_a_reroute_and_gives_no_tag_to_a_ports_new_owner(form):
    fabric = running(form)
    fabric.freeze()
    fabric.withdraw(2, *FAR[:10])
    fabric.start_controller(sessions=False)
    assert exits(fabric, IN_FAR) == [3, 3, 3, 4]
    fabric.config = config.parse(config_text(example(a={"asn": 7}), form))
    fabric.start_controller(sessions=False)
    assert exits(fabric, IN_FAR) == [None] * 4


def test_a_refused_tag_costs_policies_and_not_reachability(form):
    fabric = Fabric(*example(), extra=form)
    fabric.refuse = lambda write: write.table is Table.TAG
    announce_all(fabric, P)
    assert exits(fabric) == [2, 2, 2, 2]
    fabric.refuse = lambda write: False
    fabric.run(5)
    assert exits(fabric) == [2, 2, 3, 4]


def test_a_freed_virtual_next_hop_goes_to_the_prefixes_that_were_short(form):
    fabric = Fabric(*example(a={"max_virtual_next_hops": 1}), extra=form)
    announce_all(fabric, P)
    fabric.announce(2, Q, settle=False)
    fabric.announce(4, Q, path=(1, 2))
    assert (exits(fabric), exits(fabric, IN_Q)) == ([2, 2, 3, 4], [2, 2, 2, 2])
    for port in 2, 3, 4:
        fabric.withdraw(port, P, settle=False)
    fabric.run(700, step=10)
    assert exits(fabric, IN_Q) == [2, 2, 3, 4]


def test_nothing_is_left_once_the_routes_have_gone(form):
    fabric = running(form)
    for port in 2, 3, 4:
        fabric.withdraw(port, P, *FAR)
    fabric.run(16_000, step=100)
    assert not any(fabric.switch[t] for t in (Table.TAG, Table.BACKUP_GROUP, Table.FAST_REROUTE))
    assert len(fabric.switch[Table.DIRECT]) == 1
    assert len(fabric.switch[Table.ARP_RESPONDER]) == 4
    assert not fabric.engine.role.loc_rib.common_kinds


def test_forged_arp_moves_no_station():
    fabric = running(INDEX_FORM)
    fabric.writes.clear()
    for claimed in address(2), CONTROLLER, address(77):
        for seen in ArpSeen(claimed, mac(1), 1), ArpSeen(claimed, mac(100), 1):
            fabric.engine.arp(seen, fabric.now)
    fabric.settle()
    assert fabric.writes == []


def test_a_refresh_sends_everything_again_and_a_drain_takes_the_tags_away():
    fabric = running(INDEX_FORM)
    before, fabric.listeners[1].routes = fabric.listeners[1].routes, {}
    fabric.event(Refresh(address(1)))
    assert fabric.listeners[1].routes == before
    fabric.drain("b")
    assert exits(fabric) == [3, 3, 3, 4]
    fabric.engine.role.drain(True)
    fabric.settle()
    assert fabric.route_for(1, IN_P).next_hop == address(3)


def test_a_session_that_falls_too_far_behind_is_reset(monkeypatch):
    monkeypatch.setattr(role, "MAX_LAG", 50)
    fabric = running(INDEX_FORM)
    fabric.withdraw(2, *FAR, settle=False)
    while fabric.engine.work(500, fabric.now, lambda neighbour: neighbour != address(1)):
        pass
    fabric._write(0)
    fabric.engine.outbox.take()
    fabric.run(0.25)
    assert address(1) in [reset.neighbour for reset in fabric.resets]


def test_explain_names_the_policies_and_the_ways_round_failures(form):
    fabric = running(form)
    a, dst = fabric.engine.role.participants.by_name["a"], parse_address(IN_P)
    answer = explain(view_of(fabric.engine), a.name, dst, Packet(SOURCE, dst, 1, 4322, 6), False)
    assert answer["exit"] == "c:4"
    assert [(p["participant"], p["cookie"]) for p in answer["policies"]] == [("a", 3), ("c", 2)]
    answer = explain(view_of(fabric.engine), a.name, dst, None, False)
    assert answer["exit"] == "b"
    assert {"failure": "next hop b", "exit": "c:3"} in answer["failures"]
    assert {"failure": "link 400-500", "exit": "c:3"} in answer["failures"]
    assert "announced by b, c" in [field["means"] for field in answer["fields"]]


def test_a_change_of_policies_in_the_middle_of_a_review_gets_a_review_of_its_own():
    fabric = running(INDEX_FORM)
    tags = fabric.engine.role.tags_of[fabric.engine.role.participants.by_name["a"]]
    fabric.announce(2, Q)
    fabric.now += 5
    fabric.engine.tick(fabric.now)
    fabric.engine.work(500, fabric.now, lambda _: True)
    fabric.reload(*example(a={"outbound": []}))
    fabric.run(2 * fabric.config.timers.tag_grace_s, step=20)
    assert [(tag.announcers, tag.routes) for tag in tags.by_mac.values()] == [(0, 101)]


def test_after_an_empty_switch_each_of_a_participants_ports_hears_its_tags(form):
    fabric = running(form)
    fabric.announce(1, P, path=(300, 500))
    fabric.run(5, step=0.05)
    tags = fabric.engine.role.tags_of[fabric.engine.role.participants.by_name["c"]].by_mac.values()
    assert tags
    for tag in tags:
        ports = [arp.port for arp in fabric.arps if arp[:3] == (tag.mac, tag.address, tag.address)]
        assert (ports.count(3), ports.count(4)) == (3, 3)


def test_a_table_that_pours_in_reaches_the_other_participants_whole():
    fabric = Fabric(participant("a", 1), participant("b", 2))
    fabric.connect(2, complete=False)
    for start in range(0, 12_000, 600):
        fabric.announce(2, *many(600, start))
    fabric.event(EndOfRib(address(2)))
    fabric.run(1)
    assert fabric.listeners[1].routes.keys() == set(many(12_000))
