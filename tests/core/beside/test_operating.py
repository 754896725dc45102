"""Restarts, a standby, reloads, draining and the commands, beside the router."""

import asyncio
import json
from contextlib import suppress

import pytest

from supercharger import config, pipelines
from supercharger.checks import preflight
from supercharger.config.monitoring import Recording
from supercharger.core import reload
from supercharger.core.dataplane.entries import Table
from supercharger.core.dataplane.reconciler import no_entries
from supercharger.core.engine import engine_for
from supercharger.core.ha.standby_sync import common
from supercharger.daemon.links import link_to
from supercharger.daemon.metrics import Metrics
from supercharger.daemon.recorder import Recorder
from supercharger.errors import InputError
from supercharger.model.addresses import Family, parse_prefix
from supercharger.pipelines.interface import sizes
from supercharger.replay import Options, Replay
from tests.bgp.recordings.test_writer import files, routes
from tests.cli import served
from tests.core.beside.test_copies import PREFIX, WAYS, multihomed, ways
from tests.core.ha.test_standby import heartbeat
from tests.daemon.test_metrics import samples
from tests.sim import beside
from tests.sim.beside import LINKS, Beside, config_text
from tests.sim.network import IN_P, IN_Q, P, Q, many
from tests.tofino.bench import on_tofino
from tests.waiting import asynchronous, until

STANDBY = '[standby]\npartner = "10.9.0.3"\n'


def reloaded(site, **keys):
    new = config.parse(config_text(**site.keys | keys))
    changes = reload.apply(site.engine, new, "edge.toml", site.now)
    site.run(1)
    return changes


@ways
def test_a_new_controller_writes_nothing_and_sends_the_same_copies(way):
    site = multihomed("bx", **way)
    copies = dict(site.copies)
    assert copies
    site.writes.clear()
    site.freeze_router()

    site.start_controller()
    site.run(3)

    assert (site.writes, site.copies, site.exit_for(IN_P)) == ([], copies, "b")


def test_tags_keep_their_meaning_when_the_links_are_reordered_and_one_is_added():
    site = multihomed("bc", links=["b", "c"])
    site.freeze_router()

    site.config = config.parse(config_text(links=["ix", "c", "b"]))
    site.start_controller(sessions=False)
    assert site.exit_for(IN_P) == "b"

    site.thaw_router()
    site.connect()
    for name in "xb":
        site.announce(name, Q, local_pref=ord(name))
    site.run(3)
    assert (site.exit_for(IN_P), site.exit_for(IN_Q), site.tagged(IN_Q)) == ("b", "x", True)


def test_a_new_controller_leaves_traffic_on_the_backup_while_the_first_choice_is_dead():
    site = multihomed()
    site.cut("a")

    site.start_controller()
    site.run(30)

    assert site.exit_for(IN_P) == "b"


def test_a_switch_that_comes_back_empty_is_a_wire_again_before_all_else():
    site = multihomed()
    site.engine.switch_lost(0)
    site.switch = site.switches[0] = no_entries()
    site.writes.clear()

    site.connect_switch()
    site.settle()

    assert (site.writes[0].table, site.exit_for(IN_P)) == (Table.LINK, "a")


def test_a_next_hop_with_a_new_mac_is_followed():
    site = multihomed("xy")

    site.macs["x"] += 0x80
    site.run(2)

    assert site.exit_for(IN_P) == "x"


def test_hundreds_of_next_hops_on_one_link_are_asked_ten_times_a_second(monkeypatch):
    members = [f"m{host}" for host in range(30, 230)]
    for host, name in enumerate(members, 30):
        monkeypatch.setitem(beside.SOURCES, name, beside.Source("ix", host, 65024 + host, 200))
    site = Beside()
    site.announce("b", *many(200))
    for name, prefix in zip(members, many(200), strict=True):
        site.announce(name, prefix, settle=False)
    site.run(3, step=0.5)
    assert [site.exit_for(f"20.0.{n}.1") for n in range(200)] == members
    assert len(site.copies) == 200

    site.arps.clear()
    site.run(60, step=1)
    on_the_lan = [arp for _, arp in site.arps if arp.port == LINKS["ix"].peer_port]
    assert 200 <= len(on_the_lan) <= 60 * 10

    site.cut("ix")
    assert {site.exit_for(f"20.0.{n}.1") for n in range(200)} == {"b"}


def test_a_standby_sends_the_primarys_copies_and_takes_over_without_a_write():
    primary, standby = Beside(extra=STANDBY), Beside(extra=STANDBY)
    primary.connect_switch()
    standby.switch = standby.switches[0] = primary.switch
    for _ in range(6):
        for site in primary, standby:
            for name in "bc":
                site.announce(name, P)
            site.run(1)
        heartbeat(primary, standby)
        standby.engine.takeover.follow(common([primary.switch]), standby.now)
    assert standby.copies == primary.copies != {}

    standby.connect_switch()
    standby.run(1)
    assert standby.writes == []

    standby.unplugged.add("b")
    standby.run(3)
    assert standby.exit_for(IN_P) == "c"


def test_draining_withdraws_every_copy_and_loses_nothing():
    site = multihomed()
    site.freeze_router()

    site.engine.role.drain(True)
    site.run(5)
    assert (site.copies, site.exit_for(IN_P)) == ({}, "a")

    site.engine.role.drain(False)
    site.settle()
    assert PREFIX in site.copies


def test_a_drained_link_keeps_only_what_has_no_other_route():
    site = multihomed()
    site.announce("b", "0.0.0.0/0")
    site.announce("a", Q)
    site.run(2)

    site.drain("a")
    site.run(1)
    assert (site.exit_for(IN_P), site.exit_for(IN_Q)) == ("b", "a")

    site.drain("a", False)
    assert site.exit_for(IN_P) == "a"
    with pytest.raises(InputError, match="no link is named 'z'"):
        site.drain("z")


def test_a_reload_changes_the_community_and_the_echoes():
    site = multihomed()

    changes = reloaded(site, router='community = "64496:7"', a="echo = {}")

    assert changes == ["changed the link a", "changed the router edge"]
    assert site.copies[PREFIX].communities == (64496 << 16 | 7,)
    assert [hop.name for hop in site.engine.echoes.watched] == ["a"]


@pytest.mark.parametrize("keys", [{"links": "ab"}, {"router": 'routes_from = "bmp"'}])
def test_other_changes_take_a_restart(keys):
    with pytest.raises(InputError, match="takes a restart"):
        reloaded(multihomed(), **keys)


def ask(site, folder, *arguments):
    plain, as_json = (served.run(site, folder, [*arguments, *flag]) for flag in ([], ["--json"]))
    assert plain.exit_code == as_json.exit_code == 0, plain.output
    return json.loads(as_json.stdout)


def test_show_has_the_links_their_next_hops_and_their_pools(tmp_path):
    site = multihomed("bx")

    peers, links = ask(site, tmp_path, "show", "peers"), ask(site, tmp_path, "show", "links")
    tags = ask(site, tmp_path, "show", "tags")

    assert [(row["name"], row["link"], row["routes"]) for row in peers["peers"]] == [
        ("b", "b", 1),
        ("ix:172.16.3.21", "ix", 1),
    ]
    (router,) = peers["routers"]
    assert (router["add_path"], router["doubt"], router["protected"]) == (True, None, 1)
    assert [(row["router_addresses"], row["protected"]) for row in links["links"][:2]] == [
        (["172.16.0.0"], 0),
        (["172.16.1.1"], 1),
    ]
    assert {row["link"]: row["in_use"] for row in tags["pools"]} == dict.fromkeys(LINKS, 0) | {
        "b": 1
    }


def test_drain_says_that_only_protected_prefixes_leave_a_link(tmp_path):
    site = multihomed()

    said = served.run(site, tmp_path, ["drain", "--peer", "a"]).stdout

    assert ("still sends the others" in said, site.exit_for(IN_P)) == (True, "b")


def test_explain_follows_a_packet_from_vlan_to_vlan(tmp_path):
    answer = ask(multihomed("bc"), tmp_path, "explain", IN_P)

    assert answer["exit"] == "b"
    assert [(each["failure"], each["exit"]) for each in answer["failures"]] == [("next hop b", "c")]


@pytest.mark.parametrize(
    ("names", "exit_", "why"),
    [
        (["a"], "a", "no backup on a link"),
        (["a", "b", "customer"], "172.16.9.2", "leaves by no link"),
        (["a", "b", "own"], "10.9.0.1", "leaves by no link"),
        (["c", "other", "own"], "10.9.0.1", "leaves by no link"),
    ],
)
def test_explain_says_why_a_prefix_has_no_copy(tmp_path, names, exit_, why):
    site = multihomed(names)
    for name in "ab":
        site.announce(name, "198.51.0.0/16" if names != ["a"] else Q)

    answer = ask(site, tmp_path, "explain", IN_P)

    assert (answer["prefix"], answer["exit"]) == (P, exit_)
    assert why in answer["unprotected"]


def test_the_commands_do_not_guess_how_the_router_breaks_a_tie(tmp_path):
    site = Beside()
    for name in "ba":
        site.announce(name, P, local_pref=100)
    site.run(1)
    assert site.exit_for(IN_P) == "b"

    answer = ask(site, tmp_path, "explain", IN_P)
    table = " ".join(served.run(site, tmp_path, ["show", "routes"]).stdout.split())

    assert (answer["exit"], answer["next_hop"]) == (None, None)
    assert [route["lost"] for route in answer["routes"]] == [None, None]
    assert "tie" in table
    assert "sent via" not in table


def test_the_routers_own_route_is_shown_with_no_made_up_local_preference(tmp_path):
    answer = ask(multihomed(["a", "own"]), tmp_path, "explain", IN_P)

    assert answer["routes"][0]["local_pref"] is None


def test_the_metrics_count_each_provider_and_link():
    site = multihomed("bx", **WAYS["bmp"])
    metrics = Metrics(site.engine, [link_to(site.engine, 0, print)])

    page = samples(asyncio.run(metrics.render()).decode())
    assert (page["routes", "b"], page["link_protected_prefixes", "b"]) == (1, 1)
    assert (page["virtual_next_hops", "edge"], page["routes_in_doubt", "edge"]) == (1, 0)

    site.unmonitor()
    assert samples(asyncio.run(metrics.render()).decode())["routes_in_doubt", "edge"] == 1


@ways
@asynchronous
async def test_a_recording_has_each_providers_routes_under_its_own_address(way, tmp_path):
    site = Beside(**way)
    recorder = Recorder(Recording(directory=str(tmp_path)), site.engine)
    task = asyncio.create_task(recorder.run())
    for name in "abx":
        site.announce(name, P, Q)
    site.withdraw("a", Q)
    site.close("b")
    await until(lambda: not recorder.pending)
    task.cancel()
    with suppress(asyncio.CancelledError):
        await task

    replay = Replay(Options(as_recorded=True), lambda text: None)
    replay.play(files(tmp_path))

    expected = [(P, "a"), (P, "x"), (Q, "x")]
    assert routes(replay.engine).keys() == {
        (parse_prefix(prefix), beside.address_of(name)) for prefix, name in expected
    }


@asynchronous
async def test_ipv6_providers_are_recorded_by_a_controller_without_an_ipv6_address(tmp_path):
    site, prefix = Beside(six=True), "2001:db8:f00::/48"
    recorder = Recorder(Recording(directory=str(tmp_path)), site.engine)
    task = asyncio.create_task(recorder.run())
    site.announce("a", prefix)
    await until(lambda: not recorder.pending)
    task.cancel()
    with suppress(asyncio.CancelledError):
        await task

    replay = Replay(Options(as_recorded=True, families=(Family.IPV6,)), lambda text: None)
    replay.play(files(tmp_path))

    assert routes(replay.engine).keys() == {(parse_prefix(prefix), beside.address_of("a", True))}


def with_links(count):
    return config_text(links="") + "".join(
        f'[[link]]\nname = "l{n}"\nrouter_port = 1\npeer_port = 2\nvlan = {n}\n'
        f'subnet = "172.16.{n}.0/31"\nvirtual_next_hops = "10.{n}.4.0/22"\n'
        f'subnet6 = "2001:db8:{n}::/64"\nvirtual_next_hops6 = "fd00:{n}::1000/116"\n'
        for n in range(1, count + 1)
    )


def test_the_entries_of_many_links_fit_the_pipeline():
    wanted = engine_for(config.parse(with_links(100)), 0).tables.wanted
    room = sizes(pipelines.load().p4info)
    assert [table for table in room if len(wanted[table]) > room[table]] == []


def test_a_tofino_must_have_room_to_answer_for_the_ipv6_pools(tmp_path):
    path = tmp_path / "edge.toml"
    path.write_text(on_tofino(with_links(3), profile="beside"))
    preflight.load(path)
    path.write_text(on_tofino(with_links(5), profile="beside"))
    with pytest.raises(InputError, match="2565 entries in the table nd_responder"):
        preflight.load(path)
