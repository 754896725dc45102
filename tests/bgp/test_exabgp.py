"""The ExaBGP that the controller starts. test_speakers.py has what both speakers must do."""

import asyncio
import os
import random
import signal
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import pytest

from supercharger.bgp.exabgp import speaker as supervision
from supercharger.bgp.exabgp.speaker import ExaBgpSpeaker
from supercharger.bgp.wire.updates import UpdateDecoder
from supercharger.model.addresses import make_prefix
from supercharger.model.events import EndOfRib, Ignored, Loss, SessionDown, Update
from tests.bgp import wire
from tests.bgp.scripted import OUR_ASN, THEIR_ASN, free_port, guard, neighbours, running
from tests.bgp.test_restart import last_words
from tests.bgp.wire import PLAIN, PREFIX, UPDATE
from tests.processes import is_alive, with_descendants
from tests.waiting import asynchronous, until

CONTROLLER = """
import asyncio
from supercharger.bgp.interface import Local, Remote
from supercharger.bgp.exabgp.speaker import ExaBgpSpeaker
local = Local(64496, 0x7F4F0002)
speaker = ExaBgpSpeaker(local, {remotes}, lambda _: print(*speaker.pids.values()))
asyncio.run(speaker.run())
"""
RESET_BY_EXABGP_ALONE = {"MP_REACH with an IPv6 next hop", "MP_REACH with two of them"}
"""docs/exabgp.md names these."""


async def table_at_end_of_rib(line, table=None):
    table, decoder = dict(table or {}), UpdateDecoder(0, internal=True)
    while True:
        for event in decoder.decode(await line.expect(UPDATE)):
            if type(event) is EndOfRib:
                return table
            for prefix in event.withdrawn:
                table.pop(prefix, None)
            table |= dict.fromkeys(event.announced, event.attributes)


@asynchronous
async def test_its_death_is_no_neighbours_fault_and_it_is_started_again(caplog):
    async with running(ExaBgpSpeaker, 2) as (speaker, peer, bystander):
        await peer.establish(), await bystander.establish()
        first = with_descendants(speaker.pids[peer.address])
        os.kill(first[0], signal.SIGKILL)
        assert (await peer.event()).loss is Loss.LOCAL
        await peer.establish()
        assert len(bystander.events) == 1
        processes = first + with_descendants(speaker.pids[peer.address])
    assert "ended with status -9" in caplog.text
    await until(lambda: not any(map(is_alive, processes)))


@asynchronous
async def test_it_is_killed_when_it_hangs(monkeypatch, caplog):
    async with running(ExaBgpSpeaker) as (speaker, peer):
        await peer.establish()
        os.kill(pid := speaker.pids[peer.address], signal.SIGSTOP)
        monkeypatch.setattr(supervision, "_MISSED_HEARTBEATS", 1)
        assert (await peer.event()).loss is Loss.LOCAL
        assert "stopped answering" in caplog.text and not is_alive(pid)


@asynchronous
async def test_it_runs_niced_unprivileged_and_deaf_to_the_users_settings(monkeypatch, caplog):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setenv("exabgp_bgp_passive", "true")
    async with running(ExaBgpSpeaker) as (speaker, peer):
        await peer.establish()
        pid = speaker.pids[peer.address]
        assert os.getpriority(os.PRIO_PROCESS, pid) == min(os.nice(0) + 10, 19)
        if "4294967295" in Path("/proc/self/uid_map").read_text():
            assert "\nUid:\t0\t" not in Path(f"/proc/{pid}/status").read_text()
    assert "ExaBGP" not in caplog.text


@asynchronous
async def test_only_we_can_read_its_config_and_only_until_it_has(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    async with running(ExaBgpSpeaker, password="secret") as (_, peer):
        guard(peer.socket, "secret")
        await until(lambda: list(tmp_path.iterdir()))
        assert [file.stat().st_mode & 0o777 for file in tmp_path.iterdir()] == [0o600]
        await until(lambda: not list(tmp_path.iterdir()))


@asynchronous
async def test_it_leaves_with_a_killed_controller_and_sends_no_notification():
    async with neighbours() as ((peer,), remotes):
        controller = await asyncio.create_subprocess_exec(
            sys.executable,
            "-uc",
            CONTROLLER.format(remotes=remotes),
            stdout=asyncio.subprocess.PIPE,
        )
        try:
            line = await peer.calls.get()
            await line.expect(wire.OPEN)
            line.send(wire.OPEN, wire.open_body(peer.asn, peer.router_id))
            line.send(wire.KEEPALIVE)
            processes = with_descendants(int(await controller.stdout.readline()))
        finally:
            controller.kill()
            await controller.wait()
        assert await last_words(line) == set()
        await until(lambda: not any(map(is_alive, processes)))


@pytest.mark.parametrize("asn", [THEIR_ASN, OUR_ASN])
@asynchronous
async def test_the_last_word_about_each_prefix_is_what_the_neighbour_keeps(asn):
    chance, expected = random.Random(1), {}
    plain = PLAIN._replace(local_pref=100 if asn == OUR_ASN else None)
    async with running(ExaBgpSpeaker, asn=asn) as (speaker, peer):
        line = await peer.establish()
        table = {}
        for _ in range(10):
            for _ in range(30):
                prefix = make_prefix(chance.randrange(1, 9) << 24, 8)
                attributes = chance.choice([None, plain, plain._replace(med=1)])
                expected[prefix] = attributes
                lists = ([prefix], []) if attributes else ([], [prefix])
                speaker.send([Update(peer.address, attributes, *lists)])
            speaker.send_end_of_rib(peer.address)
            table = await table_at_end_of_rib(line, table)
            assert table == {prefix: each for prefix, each in expected.items() if each}


@asynchronous
async def test_a_new_session_starts_with_no_route_and_a_refresh_is_answered():
    async with running(ExaBgpSpeaker) as (speaker, peer):
        line = await peer.establish()
        speaker.send([Update(peer.address, PLAIN, [PREFIX])])
        assert await line.expect(UPDATE) == wire.update_body()
        line.send(wire.REFRESH, b"\0\1\0\1")
        assert await line.expect(UPDATE) == wire.update_body()
        line.writer.close()
        await peer.event(SessionDown)
        line = await peer.establish()
        speaker.send_end_of_rib(peer.address)
        assert await table_at_end_of_rib(line) == {}


@asynchronous
async def test_with_graceful_restart_a_reset_withdraws_our_routes_and_sends_no_cease():
    async with running(ExaBgpSpeaker, restart_time_s=120) as (speaker, peer):
        line = await peer.establish(restart=b"\0\x5a\0\1\1\x80")
        # Both bits are set, whether or not the switch kept forwarding.
        assert b"\x40\6\x80\x78\0\1\1\x80" in line.their_open
        speaker.send([Update(peer.address, PLAIN, [PREFIX])])
        await line.expect(UPDATE)
        speaker.set_remotes([replace(peer.remote, restart_time_s=0)])
        assert await line.expect(UPDATE) == wire.update_body(b"", b"", wire.NLRI)
        assert await last_words(line) == set()
        assert b"\x40\6" not in await (await peer.calls.get()).expect(wire.OPEN)


@asynchronous
async def test_it_is_not_started_for_a_neighbour_that_refuses(caplog):
    caplog.set_level("INFO")
    async with running(ExaBgpSpeaker) as (speaker, peer):
        speaker.set_remotes([replace(peer.remote, port=free_port(peer.address))])
        await until(lambda: "Connection refused" in caplog.text)
        assert not speaker.pids
        speaker.set_remotes([peer.remote])
        await peer.establish()
        assert peer.calls.empty()


@asynchronous
async def test_what_only_it_resets_a_session_for_does_so_once_and_costs_no_other_route(caplog):
    bad = wire.MALFORMED["MP_REACH with an IPv6 next hop"].body
    async with running(ExaBgpSpeaker) as (_, peer):
        (await peer.establish()).send(UPDATE, bad)
        assert (await peer.event(SessionDown)).loss is Loss.LOCAL
        line = await peer.establish()
        line.send(UPDATE, bad)
        line.send(UPDATE, bytes(4))
        assert [type(await peer.event()) for _ in range(3)] == [Ignored, Update, EndOfRib]
    assert "the built-in speaker carries" in caplog.text


@asynchronous
async def test_which_malformed_updates_reset_the_session():
    waiting, reset = list(wire.MALFORMED), {}

    async def check(peer):
        line = None
        while waiting:
            body, outcome = wire.MALFORMED[name := waiting.pop()]
            line = line or await peer.establish()
            line.send(UPDATE, body)
            line.send(UPDATE, bytes(4))
            assert (await peer.event()).kind == "malformed", name
            if not isinstance(outcome, tuple):
                expected = (PLAIN, [PREFIX], ()) if outcome == "discard" else (None, (), [PREFIX])
                assert (await peer.event())[1:] == expected, name
            if type(event := await peer.event()) is SessionDown:
                reset[name], line = event.loss, None
                if event.loss is Loss.LOCAL:
                    return  # This neighbour has left ExaBGP.

    async with running(ExaBgpSpeaker, 6) as (_, *peers):
        await asyncio.gather(*map(check, peers))
    ours = {name for name, case in wire.MALFORMED.items() if isinstance(case.outcome, tuple)}
    assert reset == dict.fromkeys(ours, Loss.CLOSED) | dict.fromkeys(
        RESET_BY_EXABGP_ALONE, Loss.LOCAL
    )
