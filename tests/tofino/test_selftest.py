"""`supercharger selftest`, on the stand-in Tofino and on both software switches."""

import asyncio
import json
import re
from queue import SimpleQueue

import pytest
from finsy.proto import p4r

from supercharger import config
from supercharger.checks import selftest
from supercharger.core.dataplane.entries import Table
from supercharger.pipelines import tofino
from tests.cli.command import supercharger
from tests.pipeline.client import Client
from tests.pipeline.rig import KINDS
from tests.sim.network import P, config_text
from tests.switch.test_tls import serving
from tests.tofino.bench import Bench, on_tofino, shipped
from tests.tofino.stratum import BfSwitchd, Stratum, short


def failures(text):
    steps = []
    asyncio.run(selftest.run(config.parse(text), steps.append))
    assert steps
    return {step.step: step.detail for step in steps if not step.ok}


def is_empty(chip):
    return not any((*chip.store.values(), *chip.replication.values()))


def test_it_tries_every_table_and_leaves_them_empty(stratum, build, tmp_path):
    (tmp_path / "edge.toml").write_text(on_tofino(config_text(), stratum.address, build=build))
    done = supercharger("selftest", tmp_path / "edge.toml", "--json")
    answer = json.loads(done.stdout)
    assert (done.returncode, answer["passed"]) == (0, True), answer
    tables = {short(table) for table in stratum.config.p4info.tables} - {"notes"}
    assert {step["step"] for step in answer["steps"]} >= {*tables, Table.CLONE_SESSION, "failover"}
    assert is_empty(stratum.chip) and stratum.chip.rates


def test_the_exchanges_profile_passes(stratum, attach):
    stratum.preload(shipped("exchange"))
    assert failures(on_tofino(config_text(), stratum.address, profile="exchange", **attach)) == {}
    assert is_empty(stratum.chip)


@pytest.mark.parametrize("kind", KINDS)
def test_a_software_switch_passes_unless_any_controller_has_it(kind, tmp_path):
    with serving(kind, tmp_path, "") as port:
        text = config_text().replace("9559", str(port))
        assert failures(text) == {}
        with Client(f"127.0.0.1:{port}", 1):
            assert "a controller has the election id" in failures(text)["not in service"]


def test_a_switch_that_forwards_without_a_controller_is_left_alone(stratum, build):
    async def serve():
        async with Bench(stratum, {"build": build}).controller() as bench:
            await bench.learn(P)

    asyncio.run(serve())
    stratum.batches.clear()
    found = failures(on_tofino(config_text(), stratum.address, build=build))
    assert found == {"not in service": "it is in service: port_role has entries."}
    assert (stratum.loads, stratum.batches) == (1, [])


def test_a_wrong_cpu_port_and_a_lost_note_are_named(monkeypatch, attach):
    monkeypatch.setattr(selftest, "LOOP_TIMEOUT_S", 0.1)
    p4info = shipped("router")
    next(table for table in p4info.tables if short(table) == "notes").size = 1
    with Stratum(pipes=2) as stratum:
        stratum.preload(p4info)
        found = failures(on_tofino(config_text(), stratum.address, **attach))
        assert "Is tofino.cpu_port right?" in found["CPU port"]
        assert "should hold" in found["tag"]
        assert is_empty(stratum.chip)


def test_a_switch_that_is_not_there_is_reported(tmp_path, build):
    assert list(failures(on_tofino(config_text(), f"unix:{tmp_path}/none", build=build))) == [
        "connect"
    ]


def test_bf_switchd_takes_the_binary_and_every_value(build):
    with BfSwitchd() as server:
        text = on_tofino(config_text(), server.address, build=build, server="bf_switchd")
        assert failures(text) == {}
        assert server.binary == (build / "router" / tofino.BINARY).read_bytes()


def test_another_programs_hold_on_stratum_is_not_disturbed(stratum, build):
    theirs = SimpleQueue()
    stratum._arbitrate(p4r.MasterArbitrationUpdate(device_id=1, election_id={"low": 2}), theirs)
    found = failures(on_tofino(config_text(), stratum.address, build=build))
    assert found == {"not in service": "it is in service: a controller has the election id 2."}
    assert stratum._primary() is theirs


def test_a_packet_that_the_switch_refuses_is_named(stratum, build):
    stratum.unsendable = {stratum.cpu_port}
    found = failures(on_tofino(config_text(), stratum.address, build=build))
    assert found == {"CPU port": "it refused to send a packet: no room"}


def test_the_wait_behind_a_read_is_measured(stratum, build):
    stratum.counter_sync_s, steps = 0.1, []
    text = on_tofino(config_text(), stratum.address, build=build)
    asyncio.run(selftest.run(config.parse(text), steps.append))
    assert steps[-1].step == "failover during reads"
    assert float(re.search(r"longest (\S+) ms", steps[-1].detail)[1]) > 50
    assert is_empty(stratum.chip)
