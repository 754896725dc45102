"""Writes, reads, failovers and restarts, through the real link, under Stratum's restrictions."""

import asyncio
import functools
import gzip
import time
from pathlib import Path

import pytest
from finsy.proto import p4i
from google.protobuf import text_format

from supercharger import config, pipelines
from supercharger.core.dataplane.entries import Action, Table
from supercharger.core.dataplane.reconciler import Operation, Result, Write
from supercharger.core.dataplane.trace import follow
from supercharger.core.engine import engine_for
from supercharger.core.ha.standby_sync import FOLLOWED
from supercharger.core.outputs import ArpRequest
from supercharger.daemon.links import link_to
from supercharger.errors import RunError
from supercharger.model.addresses import parse_prefix
from supercharger.switch import packet_io
from supercharger.switch.client import Client
from supercharger.switch.codec import Codec
from supercharger.switch.primary import Mandate
from supercharger.switch.standby import SwitchWatch
from tests.pipeline.rig import KINDS
from tests.sim import fabric
from tests.sim.network import ADDRESSES, HOSTS, IN_P, MACS, P, Q, many
from tests.switch.test_tls import serving
from tests.tofino.bench import Bench, on_tofino, shipped
from tests.tofino.stratum import MODIFY, Stratum, short
from tests.waiting import until

LIMIT = '[[acl]]\naction = "rate-limit"\nprotocol = "udp"\ndst_port = {}\nrate = "{} Mbit/s"\n'


def running(test):
    @functools.wraps(test)
    def run(*arguments, **keys):
        asyncio.run(test(*arguments, **keys))

    return run


def resized(**sizes):
    p4info = shipped("router")
    for table in p4info.tables:
        table.size = sizes.get(short(table), table.size)
    return p4info


async def read(bench):
    """As a third party would."""
    client = Client(bench.config.switches[0])
    try:
        return await client.read_entries(bench.links[0].codec)
    finally:
        await client.close()


def limits(chip):
    rules = chip.entries()[Table.ACL_RULE].values()
    return sorted(chip.rates["acl_rule_meter", *a.arguments][0] for a in rules if a.name == "limit")


@running
async def test_a_failover_is_one_batch_that_touches_no_note(stratum, build):
    async with Bench(stratum, {"build": build}).controller() as bench:
        await bench.learn(P, *many(500))
        assert (bench.exit_for(IN_P), bench.tagged(IN_P)) == ("a", True)
        assert await read(bench) == bench.engine.tables.wanted
        bench.freeze_router()
        stratum.batches.clear()

        bench.fail("a")
        await bench.written()

        assert bench.exit_for(IN_P) == "b"
        assert [update.type for update in stratum.batches[0]] == [MODIFY]
        assert await bench.links[0].counters.packets(Table.BACKUP_GROUP) == {(1,): 0}
        assert (await bench.links[0].counters.drops())["unknown_tag"] == 0
    assert (stratum.loads, stratum.refusals) == (1, [])


@running
async def test_a_restart_writes_nothing_and_can_fail_over(stratum, build):
    bench = Bench(stratum, {"build": build}, extra=LIMIT.format(53, 8))
    async with bench.controller():
        await bench.learn(P)
        before = bench.route_for(IN_P).next_hop
    bench.freeze_router()
    stratum.batches.clear()

    async with bench.controller():
        await bench.learn(P)
        assert (stratum.loads, stratum.batches) == (1, [])
        assert [route.next_hop for route in bench.router.routes.values()] == [before]
        bench.fail("a")
        await bench.written()
        assert bench.exit_for(IN_P) == "b"
    assert stratum.refusals == []


@running
async def test_each_rate_limit_keeps_a_cell_of_its_own_across_a_restart(stratum, build):
    first = LIMIT.format(53, 8) + LIMIT.format(123, 16)
    async with Bench(stratum, {"build": build}, extra=first).controller() as bench:
        await bench.learn(P)
    assert limits(stratum.chip) == [1_000_000, 2_000_000]
    second = LIMIT.format(161, 24) + LIMIT.format(53, 8)
    async with Bench(stratum, {"build": build}, extra=second).controller() as bench:
        await bench.learn(P)
        await bench.spend(3)
        assert await read(bench) == bench.engine.tables.wanted
    assert limits(stratum.chip) == [1_000_000, 3_000_000]
    assert ("acl_rule_meter", 0) not in stratum.chip.rates


@running
async def test_an_audit_restores_a_lost_note_and_removes_a_stray_one(stratum, build):
    async with Bench(stratum, {"build": build}).controller(audit_s=0.05) as bench:
        await bench.learn(P)
        notes = stratum.chip.named("notes")
        before = set(notes)
        with stratum._lock:
            key, entry = notes.popitem()
            entry.match[0].exact.value = b"\7"
            notes[7, *key[1:]] = entry
        await bench.wait(lambda: set(notes) == before)
        assert bench.links[0].repairs >= 1


@running
async def test_without_room_for_notes_traffic_is_still_protected(stratum, attach, caplog):
    stratum.preload(resized(notes=1))
    async with Bench(stratum, attach).controller() as bench:
        await bench.learn(P)
        bench.freeze_router()
        bench.fail("a")
        await bench.written()
        assert bench.exit_for(IN_P) == "b"
    assert "refused to store a note, which a restart needs" in caplog.text


@running
async def test_a_standby_reads_the_notes_and_sees_the_primary_leave(stratum, build):
    bench = Bench(stratum, {"build": build})
    watch = SwitchWatch(bench.config.switches[0])
    async with bench.controller():
        await bench.learn(P)
        task = asyncio.create_task(watch.run())
        await until(lambda: watch.found)
        assert all(watch.found[table] == bench.engine.tables.wanted[table] for table in FOLLOWED)
        assert not watch.vacant
    await until(lambda: watch.vacant)
    async with bench.controller():
        await until(lambda: not watch.vacant)
    task.cancel()


@pytest.mark.parametrize(("pipes", "cpu_port"), [(2, 192), (4, 320)])
@running
async def test_arp_goes_by_the_platforms_cpu_port(build, pipes, cpu_port):
    with Stratum(pipes) as stratum:
        async with Bench(stratum, {"build": build, "cpu_port": cpu_port}).controller() as bench:
            (session,) = stratum.chip.replication["clone_session_entry"].values()
            assert [r.egress_port for r in session.clone_session_entry.replicas] == [cpu_port]

            request = ArpRequest(MACS["x"], ADDRESSES["x"], ADDRESSES["a"], 2**48 - 1, port=140)
            bench.links[0].send(request)
            sent = {"egress_port": 140, "flood": 0}, packet_io.encode(request)
            await bench.wait(lambda: sent in stratum.packets_out)

            stratum.packet_in(sent[1], 140)
            adjacencies = bench.engine.adjacencies
            await bench.wait(lambda: MACS["x"] in adjacencies.macs.values())
            await bench.written()
            assert stratum.chip.entries()[Table.BRIDGE][MACS["x"],] == Action("forward", (140,))


@running
async def test_the_first_releases_pipeline_is_still_used(stratum, attach):
    p4info = shipped()
    for table in list(p4info.tables):
        if short(table) in ("learning", "source", "misdirected"):
            p4info.tables.remove(table)
        added = {action.preamble.id for action in p4info.actions if short(action) == "link_local"}
        for ref in [ref for ref in table.action_refs if ref.id in added]:
            table.action_refs.remove(ref)
    stratum.preload(p4info)
    async with Bench(stratum, attach).controller() as bench:
        await bench.learn(P)
        assert (bench.exit_for(IN_P), bench.tagged(IN_P)) == ("a", True)
        assert await read(bench) == bench.engine.tables.wanted
        assert (0x0180_C200_0002,) in stratum.chip.entries()[Table.BRIDGE]
        assert bench.said("earlier release's pipeline")


@running
async def test_a_loaded_pipeline_is_used_with_its_own_ids_and_sizes(stratum, attach):
    p4info = resized(cache_miss=777)
    for table in p4info.tables:
        table.preamble.id += 1
    stratum.preload(p4info)
    async with Bench(stratum, attach).controller() as bench:
        await bench.learn(P)
        assert (bench.exit_for(IN_P), bench.tagged(IN_P)) == ("a", True)
        assert bench.links[0].codec.tables[Table.CACHE_MISS].size == 777
    assert (stratum.loads, stratum.refusals) == (0, [])


def narrowed():
    p4info = shipped("router")
    next(t for t in p4info.tables if short(t) == "tag").match_fields[1].bitwidth = 32
    return p4info


@pytest.mark.parametrize(
    ("loaded", "words"),
    [
        (None, "has no pipeline, and needs this release's router profile"),
        (lambda: shipped("exchange"), "table miss_path is missing"),
        (lambda: pipelines.load().p4info, r"the architecture is \(v1model\), not \(tna\)"),
        (narrowed, r"table tag is \(router:8 exact, tag:32 exact\)"),
        (lambda: resized(tag=100), "512 entries in the table tag, .* has room for 100"),
    ],
)
@running
async def test_a_pipeline_that_will_not_do_is_refused_before_any_write(
    stratum, attach, loaded, words
):
    if loaded:
        stratum.preload(loaded())
    with pytest.raises(RunError, match=words):
        async with Bench(stratum, attach).controller():
            pass
    assert (stratum.loads, stratum.batches) == (0, [])


@running
async def test_what_the_pipeline_cannot_hold_never_reaches_it(stratum, attach):
    stratum.preload(shipped("router"))
    client = Client(Bench(stratum, attach).config.switches[0])
    await client.look_on()
    await client.claim(1)
    writes = [
        Write(Operation.INSERT, Table.DIRECT, (1, 1), Action("NoAction")),
        Write(Operation.INSERT, Table.PORT_ROLE, (1,), Action("router_port", (256,))),
        Write(Operation.INSERT, Table.FAST_REROUTE, (1, 1, 2**24), Action("reroute", (1,))),
        Write(Operation.INSERT, Table.PORT_ROLE, (2,), Action("router_port", (255,))),
    ]
    assert await client.write(Codec(stratum.config.p4info), writes) == [
        (Result.REFUSED, "the pipeline has no such table"),
        (Result.REFUSED, "its router is too large"),
        (Result.REFUSED, "its priority is too large"),
        (Result.DONE, ""),
    ]
    assert list(map(len, stratum.batches)) == [1]
    await client.close()


@pytest.mark.parametrize("kind", KINDS)
@running
async def test_one_controller_drives_a_tofino_and_a_miss_switch(stratum, build, tmp_path, kind):
    with serving(kind, tmp_path, "") as port:
        cache = f'fib_size = 10\nmiss_switch = {{ grpc = "127.0.0.1:{port}", port = 20 }}'
        extra = "[cache]\nmax_miss_mbps = 80"
        bench = Bench(stratum, {"build": build}, router=cache, extra=extra)
        async with bench.controller():
            await bench.learn(P, Q)
            await bench.spend(5)
            held = stratum.chip.entries()
            (path,) = held[Table.MISS_PATH].values()
            assert (path.name, path.arguments[0]) == ("detour", 20)
            assert stratum.chip.rates["miss_path_meter", path.arguments[1]][0] == 10_000_000
            assert held[Table.CACHE_MISS] == {}

            client = Client(bench.links[1].settings)
            misses = (await client.read_entries(bench.links[1].codec))[Table.CACHE_MISS]
            await client.close()
            for prefix in P, Q:
                (tag,) = misses[1, parse_prefix(prefix)].arguments
                assert follow(held, HOSTS["edge"], tag).exit[:2] == (MACS["a"], HOSTS["a"])
    assert stratum.refusals == []


def released():
    """The exchange's profile as commit 72e87e1 shipped it, with `acl_peer`."""
    path = Path(__file__).with_name("72e87e1_exchange.p4info.txtpb.gz")
    return text_format.Parse(gzip.decompress(path.read_bytes()), p4i.P4Info())


@pytest.mark.parametrize("loaded", [lambda: shipped("exchange"), released], ids=["now", "72e87e1"])
@pytest.mark.parametrize("form", fabric.FORMS)
@running
async def test_an_exchanges_entries_come_back_whole_and_are_adopted(stratum, attach, form, loaded):
    exchange = fabric.Fabric(*fabric.example(), extra=fabric.FORMS[form])
    for port in 2, 3:
        exchange.announce(port, P)
    exchange.run(2)
    wanted = exchange.switch
    # 72e87e1 had no such action.
    wanted[Table.BRIDGE] = {k: a for k, a in wanted[Table.BRIDGE].items() if a.name != "link_local"}
    assert all(wanted[table] for table in (Table.TAG, Table.OUTBOUND_POLICY, Table.DIRECT))
    stratum.preload(loaded())
    settings = Bench(stratum, attach).config.switches[0]
    codec, writer, reader = Codec(stratum.config.p4info, 320), Client(settings), Client(settings)
    await writer.look_on()
    await writer.claim(1)
    writes = [Write(Operation.INSERT, t, *entry) for t in Table for entry in wanted[t].items()]
    assert set(await writer.write(codec, writes)) == {(Result.DONE, "")}
    assert await reader.read_entries(codec) == wanted
    await writer.close()

    text = fabric.config_text(fabric.example(), fabric.FORMS[form])
    text = text.replace("ports = [1, 2, 3, 4]", "", 1)
    engine = engine_for(
        config.parse(on_tofino(text, stratum.address, profile="exchange", **attach)),
        time.monotonic(),
    )
    link = link_to(engine, 0, lambda: None)
    link.mandate = Mandate(fabric.CONTROLLER)
    task = asyncio.create_task(link.run())

    def written():
        link.flush()
        return task.done() or (link.reconciler.connected and not link.reconciler.pending)

    await until(written)
    assert not task.done(), task.exception()
    task.cancel()
    await asyncio.gather(task, return_exceptions=True)
    kept = await reader.read_entries(codec)
    await reader.close()
    for table in Table.TAG, Table.BACKUP_GROUP, Table.NEXT_HOP, Table.DIRECT:
        assert kept[table] == wanted[table], table
    assert (stratum.loads, stratum.refusals) == (0, [])
