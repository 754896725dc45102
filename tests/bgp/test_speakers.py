"""One suite for both speakers. Slow cases run side by side, each with a neighbour of its own."""

import asyncio
import contextlib
import random
import time

import pytest

from supercharger.bgp.builtin import BuiltinSpeaker
from supercharger.bgp.exabgp.speaker import ExaBgpSpeaker
from supercharger.bgp.wire.updates import UpdateDecoder
from supercharger.model.addresses import make_prefix
from supercharger.model.events import (
    EndOfRib,
    Ignored,
    Keepalive,
    Loss,
    Refresh,
    SessionDown,
    Update,
)
from tests.bgp import wire
from tests.bgp.scripted import OUR_ADDRESS, OUR_ASN, THEIR_ASN, running
from tests.bgp.wire import KEEPALIVE, NOTIFICATION, OPEN, PLAIN, PREFIX, UPDATE, update_body
from tests.waiting import asynchronous, until

both = pytest.mark.parametrize("kind", [BuiltinSpeaker, ExaBgpSpeaker])
builtin = pytest.mark.parametrize("kind", [BuiltinSpeaker])
"""For what ExaBGP decides itself. test_exabgp.py has what it does instead."""


@both
@asynchronous
async def test_a_session_carries_everything_both_ways(kind):
    async with running(kind, our_asn=4200000000) as (speaker, peer):
        speaker.send([Update(peer.address, PLAIN, [0])])  # Dropped: the session is down.
        assert not speaker.ready(peer.address)
        line = await peer.establish()
        assert speaker.ready(peer.address)
        assert line.their_open[:9] == b"\4\x5b\xa0\0\x5a" + OUR_ADDRESS.to_bytes(4)
        for capability in b"\1\4\0\1\0\1", b"\2\0", b"\x41\4\xfa\x56\xea\0":
            assert capability in line.their_open[10:]
        assert kind is ExaBgpSpeaker or b"\x40\2\0\0" in line.their_open[10:]
        assert line.writer.get_extra_info("peername")[0] == "127.79.0.2"

        announcement, withdrawal = update_body(wire.RICH_BLOCK), update_body(b"", b"", wire.NLRI)
        for byte in wire.message(UPDATE, announcement):
            line.writer.write(bytes([byte]))
            await asyncio.sleep(0)
        line.send(UPDATE, withdrawal)
        line.send(UPDATE, bytes(4))
        if kind is BuiltinSpeaker:
            line.send(wire.REFRESH, b"\0\2\0\1")
            line.send(wire.REFRESH, b"\0\1\0\1")
        line.send(KEEPALIVE)
        updates = [
            Update(peer.address, wire.RICH, [PREFIX]),
            Update(peer.address, None, (), [PREFIX]),
        ]
        assert [await peer.event() for _ in updates] == updates
        for expected in EndOfRib, *[Refresh] * (kind is BuiltinSpeaker), Keepalive:
            assert type(await peer.event()) is expected

        speaker.send(updates)
        speaker.send_end_of_rib(peer.address)
        for expected in announcement, withdrawal, bytes(4):
            assert await line.expect(UPDATE) == expected

        speaker.send([Update(peer.address, PLAIN._replace(communities=(1,) * 1100), [PREFIX])])
        assert await line.expect(UPDATE) == withdrawal
        assert (await peer.event(Ignored)).kind == "too-large"

        speaker.task.cancel()
        assert await line.notification() == (6, 2)
        await asyncio.wait([speaker.task])
        assert not any(isinstance(event, SessionDown) for event in peer.events)


@both
@asynchronous
async def test_an_internal_neighbour_with_two_byte_numbers(kind):
    async with running(kind, asn=OUR_ASN) as (speaker, router):
        line = await router.establish(four_byte_as=False)
        update = Update(router.address, wire.RICH._replace(local_pref=200), [PREFIX])
        speaker.send([update])
        body = await line.expect(UPDATE)
        assert wire.segment(64500, 23456, width=2) in body
        line.send(UPDATE, body)
        assert await router.event(Update) == update


@builtin
@asynchronous
async def test_rfc_7606(kind):
    async def check(peer, name):
        body, outcome = wire.MALFORMED[name]
        line = await peer.establish()
        line.send(UPDATE, body)
        line.send(UPDATE, bytes(4))
        assert (await peer.event()).kind == "malformed", name
        if isinstance(outcome, tuple):
            assert await line.notification() == outcome, name
            assert (await peer.event()).loss is Loss.CLOSED
        else:
            expected = (PLAIN, [PREFIX], ()) if outcome == "discard" else (None, (), [PREFIX])
            assert (await peer.event())[1:] == expected, name
            assert type(await peer.event()) is EndOfRib

    async with running(kind, len(wire.MALFORMED)) as (_, *peers):
        await asyncio.gather(*map(check, peers, wire.MALFORMED))


def _open(*args, **options):
    return wire.message(OPEN, wire.open_body(*args, **options))


BAD_STARTS = [
    (_open(THEIR_ASN + 1, 1), (2, 2)),
    (_open(THEIR_ASN, 0), (2, 3)),
    (_open(THEIR_ASN, 1, version=3), (2, 1)),
    (_open(THEIR_ASN, 1, hold_time_s=2), (2, 6)),
    (_open(THEIR_ASN, 1, family=b"\0\2\0\1"), (2, 7)),
    (b"GET / HTTP/1.1\r\nHost: edge\r\n\r\n", (1, 1)),
    (bytes(40), (1, 1)),
    (b"\xff" * 16 + b"\x10\x01\x02", (1, 2)),
    (b"\xff" * 16 + b"\x00\x00\x02", (1, 2)),
    (wire.message(KEEPALIVE, b"\0"), (1, 2)),
    (wire.message(6, bytes(8)), (1, 3)),
    (wire.message(UPDATE, update_body()), (5, 1)),
    (_open(THEIR_ASN, 1) + wire.message(UPDATE, update_body()), (5, 2)),
]


@builtin
@asynchronous
async def test_a_bad_start_is_refused_with_its_cause(kind):
    async def check(peer, case):
        line = await peer.calls.get()
        await line.expect(OPEN)
        line.writer.write(case[0])
        assert await line.notification() == case[1], case
        assert peer.events == []

    async with running(kind, len(BAD_STARTS)) as (_, *peers):
        await asyncio.gather(*map(check, peers, BAD_STARTS))


@both
@asynchronous
async def test_each_loss_is_told_apart_and_the_session_returns(kind):
    endings = [
        (lambda line: line.send(NOTIFICATION, b"\6\2\3bye"), Loss.CLOSED, "'bye'"),
        (lambda line: line.send(NOTIFICATION, b"\4\0"), Loss.SILENT, "received NOTIFICATION 4/0"),
        (lambda line: line.writer.write(bytes(19)), Loss.CLOSED, "sent NOTIFICATION 1/1"),
        (lambda line: line.writer.write(_open(THEIR_ASN, 1)), Loss.CLOSED, "sent NOTIFICATION 5/3"),
        (lambda line: line.writer.close(), Loss.DROPPED, "closed the connection"),
        (lambda line: line.reset(), Loss.DROPPED, "reset by peer"),
    ]

    async def check(peer, ending):
        end, loss, reason = ending
        end(await peer.establish())
        down = await peer.event()
        assert down.loss is loss and (reason in down.reason or kind is ExaBgpSpeaker)
        assert not speaker.ready(peer.address)
        await peer.establish()

    async with running(kind, len(endings)) as (speaker, *peers):
        await asyncio.gather(*map(check, peers, endings))


@both
@asynchronous
async def test_timers(kind):
    async with running(kind, 3) as (speaker, silent, talking, timeless):
        await timeless.establish(hold_time_s=0)
        talking_line = await talking.establish(hold_time_s=3)
        silent_line = await silent.establish(hold_time_s=3)
        await silent_line.expect(KEEPALIVE)
        # The loop stalls for longer than the hold time, while only one neighbour goes on talking.
        for _ in range(7):
            talking_line.send(KEEPALIVE)
            time.sleep(0.5)
        while speaker.ready(silent.address):
            talking_line.send(KEEPALIVE)
            await asyncio.sleep(0.05)
        assert await silent_line.notification() == (4, 0)
        assert (await silent.event()).loss is Loss.SILENT
        assert speaker.ready(talking.address) and speaker.ready(timeless.address)


@both
@asynchronous
async def test_reset_stops_a_flood_at_once_and_keeps_the_session_down(kind):
    reset_at = []

    def limit(speaker, event):
        if isinstance(event, Update):
            reset_at.append(time.monotonic())
            speaker.reset(event.neighbour, 1, idle_s=2)

    async with running(kind, react=limit) as (_, peer):
        line = await peer.establish()
        line.writer.write(wire.message(UPDATE, update_body()) * 20_000)
        assert await line.notification() == (6, 1)
        assert type(await peer.event()) is Update
        assert (await peer.event()).loss is Loss.CLOSED
        await peer.establish()
        assert time.monotonic() - reset_at[0] >= 2


@both
@asynchronous
async def test_a_slow_reader_pushes_back_and_loses_nothing(kind):
    async with running(kind) as (speaker, router):
        line = await router.establish()
        bulky = PLAIN._replace(communities=(1,) * 900)
        sent = 0
        while speaker.ready(router.address):
            speaker.send([Update(router.address, bulky, [make_prefix(sent, 32)])])
            sent += 1
            assert sent < 10_000
            await asyncio.sleep(0)
        decoder = UpdateDecoder(router.address)
        for number in range(sent):
            (update,) = decoder.decode(await line.expect(UPDATE))
            assert update == Update(router.address, bulky, [make_prefix(number, 32)])
        await until(lambda: speaker.ready(router.address))


@both
@asynchronous
async def test_a_table_holds_up_neither_the_loop_nor_another_neighbours_failure(kind):
    count = 30_000 if kind is BuiltinSpeaker else 5_000
    table = b"".join(
        wire.message(UPDATE, update_body(nlri=b"\x20" + number.to_bytes(4)))
        for number in range(count)
    )
    async with running(kind, 2) as (_, loading, failing):
        line, failing_line = await loading.establish(), await failing.establish()
        line.writer.write(table + wire.message(UPDATE, bytes(4)))
        await loading.event(Update)
        failing_line.writer.close()
        most_at_a_go = seen_at_failure = 0
        while (seen := len(loading.events)) < count + 2:
            await asyncio.sleep(0)
            most_at_a_go = max(most_at_a_go, len(loading.events) - seen)
            seen_at_failure = seen if len(failing.events) == 1 else seen_at_failure
        assert most_at_a_go < 2000
        assert seen_at_failure < count
        assert [event.announced for event in loading.events[1:-1]] == [
            [make_prefix(number, 32)] for number in range(count)
        ]


@both
@asynchronous
async def test_a_fuzzed_session_ends_cleanly_and_spares_the_others(kind, caplog):
    async def fuzz(peer):
        chance = random.Random(peer.address)
        line = await peer.establish()
        for _ in range(30):
            body = update_body(wire.mutate(wire.RICH_BLOCK, chance))
            message = wire.message(chance.choice([UPDATE] * 30 + [1, 3, 4, 5]), body)
            line.writer.write(wire.mutate(message, chance) if chance.random() < 0.05 else message)
        with contextlib.suppress(OSError):
            line.writer.write_eof()
        down = await peer.event(SessionDown)
        assert down.loss is not Loss.LOCAL and "internal" not in down.reason

    async with running(kind, 60 if kind is BuiltinSpeaker else 8) as (_, bystander, *peers):
        line = await bystander.establish()
        await asyncio.gather(*map(fuzz, peers))
        line.send(UPDATE, update_body())
        assert await bystander.event() == Update(bystander.address, PLAIN, [PREFIX])
    assert "Traceback" not in caplog.text
