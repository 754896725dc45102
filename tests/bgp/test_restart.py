"""Graceful restart, and neighbours that come and go while a speaker runs."""

import asyncio
import contextlib
import random
from dataclasses import replace
from pathlib import Path

import pytest

from supercharger.bgp.builtin import BuiltinSpeaker
from supercharger.bgp.exabgp.speaker import ExaBgpSpeaker
from supercharger.bgp.interface import Local
from supercharger.model.events import Loss, SessionDown, SessionUp, Update
from tests.bgp import wire
from tests.bgp.scripted import OUR_ADDRESS, OUR_ASN, free_port, neighbours, running
from tests.waiting import asynchronous, until

both = pytest.mark.parametrize("kind", [BuiltinSpeaker, ExaBgpSpeaker])
THEIR_RESTART = b"\0\x5a" + b"\0\2\1\0" + b"\0\1\1\x80"


async def last_words(line):
    """The types of all that still comes before the connection closes, but for keepalives."""
    kinds = set()
    with pytest.raises(asyncio.IncompleteReadError):
        while True:
            kinds.add((await line.read())[0])
    return kinds - {wire.KEEPALIVE}


@asynchronous
async def test_the_restart_bits_follow_the_switch_and_our_end_of_rib():
    kind, preserved = BuiltinSpeaker, True
    async with running(kind, 3, preserved=lambda: preserved, restart_time_s=120) as running_:
        speaker, served, waiting, late = running_
        lines = [await peer.establish(restart=THEIR_RESTART) for peer in (served, waiting)]
        assert lines[0].up.restart_time_s == 90
        assert b"\x40\6\x80\x78\0\1\1\x80" in lines[0].their_open
        speaker.send_end_of_rib(served.address)
        for line in lines:
            line.writer.close()
        assert b"\x40\6\x00\x78\0\1\1\x80" in await (await served.calls.get()).expect(wire.OPEN)
        assert b"\x40\6\x80\x78\0\1\1\x80" in await (await waiting.calls.get()).expect(wire.OPEN)

        line = await late.establish(restart=b"\0\x5a\0\2\1\0")
        assert line.up.restart_time_s == 0
        preserved = False
        line.writer.close()
        assert b"\x40\6\x00\x78\0\1\1\x00" in await (await late.calls.get()).expect(wire.OPEN)


@both
@asynchronous
async def test_a_session_starts_with_what_the_open_says_about_graceful_restart(kind):
    # The restart time, whether End-of-RIB will come, and whether it kept forwarding.
    offers = {
        None: (0, False, False),
        b"\0\x78": (0, True, False),
        b"\0\x78\0\2\1\x80": (0, True, False),
        b"\x80\x78\0\1\1\0": (120, True, False),
        THEIR_RESTART: (90, True, True),
    }
    async with running(kind, len(offers)) as (_, *peers):
        for peer, (offer, expected) in zip(peers, offers.items(), strict=True):
            up = (await peer.establish(restart=offer)).up
            assert (up.restart_time_s, up.sends_end_of_rib, up.kept_forwarding) == expected


@both
@asynchronous
async def test_leaving_quietly_sends_what_is_queued_and_no_notification(kind):
    async with running(kind, 2, restart_time_s=120) as (speaker, peer, opening):
        line, unopened = await peer.establish(), await opening.calls.get()
        speaker.send([Update(peer.address, wire.PLAIN, [wire.PREFIX])])
        if kind is ExaBgpSpeaker:  # What waits inside ExaBGP is lost.
            await line.expect(wire.UPDATE)
        speaker.leave_quietly()
        speaker.task.cancel()
        assert await last_words(line) == ({wire.UPDATE} if kind is BuiltinSpeaker else set())
        assert await last_words(unopened) <= {wire.OPEN}
        await asyncio.wait([speaker.task])
        assert peer.events == [line.up]


@asynchronous
async def test_a_restarted_neighbour_replaces_its_old_session():
    port = free_port()
    async with running(BuiltinSpeaker, port=port) as (_, peer):
        old = await peer.establish(restart=THEIR_RESTART)
        wrong = await peer.dial(port)
        await wrong.expect(wire.OPEN)
        wrong.send(wire.OPEN, wire.open_body(peer.asn + 1, 1))
        assert await wrong.notification() == (2, 2)
        assert peer.events == [old.up]

        new = await peer.dial(port)
        opening = wire.message(wire.OPEN, wire.open_body(peer.asn, peer.router_id))
        new.writer.write(opening + wire.message(wire.KEEPALIVE))
        assert (await peer.event()).loss is Loss.DROPPED
        assert type(await peer.event()) is SessionUp
        assert await last_words(old) == set()


@both
@asynchronous
async def test_neighbours_are_added_changed_and_removed(kind):
    async with running(kind, 4) as (speaker, kept, changed, removed, added):
        speaker.set_remotes([kept.remote, changed.remote, removed.remote])
        lines = [await peer.establish() for peer in (kept, changed, removed)]
        assert not added.lines

        speaker.set_remotes([kept.remote, replace(changed.remote, hold_time_s=30), added.remote])
        assert await lines[1].notification() == (6, 6)
        assert await lines[2].notification() == (6, 3)
        assert type(await changed.event()) is SessionDown
        assert (await changed.establish()).their_open[3:5] == b"\0\x1e"
        await added.establish()

        speaker.send([Update(each.address, wire.PLAIN, [wire.PREFIX]) for each in (removed, kept)])
        speaker.send_end_of_rib(removed.address)
        speaker.reset(removed.address, 4)
        assert await lines[0].expect(wire.UPDATE) == wire.update_body()
        assert not speaker.ready(removed.address)
        assert len(kept.events) == len(removed.events) == len(removed.lines) == 1


@both
@asynchronous
async def test_fuzzed_restarts_and_changes_keep_events_in_order_and_spare_the_others(kind, caplog):
    chance, port = random.Random(4724), free_port()

    async def greet(peer, fuzzed):
        with contextlib.suppress(OSError):
            if kind is BuiltinSpeaker and peer.calls.empty():
                peer.calls.put_nowait(await peer.dial(port))
            while not peer.calls.empty():
                body = wire.open_body(peer.asn, peer.router_id, restart=THEIR_RESTART)
                opening = wire.message(wire.OPEN, wire.mutate(body, chance) if fuzzed else body)
                peer.calls.get_nowait().writer.write(opening + wire.message(wire.KEEPALIVE))

    async with running(kind, 5, port=port) as (speaker, bystander, *peers):
        line = await bystander.establish()
        remotes = {peer: peer.remote for peer in (bystander, *peers)}
        for _ in range(400):
            peer = chance.choice(peers)
            if (roll := chance.random()) < 0.25:
                remotes[peer] = replace(peer.remote, restart_time_s=chance.randrange(4096))
                speaker.set_remotes(remotes.values())
            elif roll < 0.35 and peer.lines:
                chance.choice(peer.lines).writer.close()
            else:
                await greet(peer, fuzzed=chance.random() < 0.4)
            await asyncio.sleep(chance.choice([0, 0, 0.01]))
        for peer in peers:
            while not speaker.ready(peer.address):
                await greet(peer, fuzzed=False)
                await asyncio.sleep(0.05)
            ups = [type(e) is SessionUp for e in peer.events if type(e) in (SessionUp, SessionDown)]
            assert ups == [True, False] * (len(ups) // 2) + [True]
        assert bystander.events == [line.up]
    assert "Traceback" not in caplog.text


@asynchronous
async def test_a_flood_of_calls_holds_few_sockets(monkeypatch):
    def sockets():
        return len(list(Path("/proc/self/fd").iterdir()))

    monkeypatch.setattr("supercharger.bgp.connection.LINGER_S", 600)
    port = free_port()
    async with running(BuiltinSpeaker, port=port) as (speaker, peer):
        await peer.establish(restart=THEIR_RESTART)
        before = sockets()
        lines = [await peer.dial(port) for _ in range(100)]
        for line in lines:
            # These do not close their end, as a well-behaved neighbour would.
            await line.expect(wire.OPEN)
        await until(lambda: sockets() - before - len(lines) <= 9)
        assert speaker.ready(peer.address) and len(peer.events) == 1


@asynchronous
async def test_exabgp_is_started_for_the_first_neighbour():
    async with neighbours() as ((peer,), remotes):
        speaker = ExaBgpSpeaker(Local(OUR_ASN, OUR_ADDRESS), [], peer.events.append)
        task = asyncio.create_task(speaker.run())
        await asyncio.sleep(0.1)
        assert not speaker.pids
        speaker.set_remotes(remotes)
        (await peer.establish()).writer.close()
        task.cancel()
        await asyncio.wait([task])
