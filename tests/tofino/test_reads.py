"""Stratum takes no write during a read, and tells of a packet that it did not send."""

import asyncio
from types import SimpleNamespace

from supercharger.core.dataplane.entries import Table
from supercharger.core.outputs import ArpRequest
from supercharger.switch import counters, standby
from tests.sim.network import P
from tests.tofino.bench import Bench
from tests.tofino.test_link import running
from tests.waiting import until


@running
async def test_the_metrics_read_counters_once_in_counters_s(stratum, build, monkeypatch):
    async with Bench(stratum, {"build": build, "counters_s": 100}).controller() as bench:
        monkeypatch.setattr(counters, "time", SimpleNamespace(monotonic=lambda: bench.now))
        reader, before = bench.links[0].counters, stratum.reads
        for _ in range(10):
            assert await reader.drops(recent=True)
            bench.now += 15
        assert stratum.reads - before == 2
        await reader.drops()
        assert stratum.reads - before == 3


@running
async def test_a_standby_reads_when_the_primary_has_news(stratum, build, monkeypatch):
    now, news = [0], [0]
    monkeypatch.setattr(standby, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(standby, "READ_EVERY_S", 0.001)
    async with Bench(stratum, {"build": build}).controller() as bench:
        watch = standby.SwitchWatch(bench.config.switches[0], lambda: news[0])
        task = asyncio.create_task(watch.run())
        await until(lambda: watch.found)
        await bench.learn(P)
        before, now[0] = stratum.reads, 299
        await asyncio.sleep(0.1)
        assert stratum.reads == before
        news[0] += 1
        await until(lambda: watch.found[Table.TAG])
        task.cancel()


@running
async def test_a_packet_that_the_switch_refuses_is_logged(stratum, build):
    async with Bench(stratum, {"build": build}).controller() as bench:
        stratum.unsendable = {140}
        bench.links[0].send(ArpRequest(1, 2, 3, 4, port=140))
        await bench.wait(lambda: bench.said("refused to send a packet: no room"))


@running
async def test_echoes_need_no_register_call_and_go_by_the_pipes_own_port(stratum, build):
    echo = "local_pref = 200\necho = { interval_ms = 1, multiplier = 3 }"
    async with Bench(stratum, {"build": build}, a=echo).controller() as bench:
        await bench.learn(P)
        await bench.spend(1)
        assert stratum.chip.named("echo") and stratum.chip.named("echo_return")
        assert any(fields["egress_port"] == 68 for fields, _ in stratum.packets_out)
        (session,) = (
            v for k, v in stratum.chip.replication["clone_session_entry"].items() if k > 1
        )
        assert session.clone_session_entry.replicas[0].egress_port == 68
        assert not stratum.refusals
