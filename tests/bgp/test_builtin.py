import asyncio
import socket

import pytest

from supercharger.bgp.builtin import BuiltinSpeaker
from supercharger.bgp.interface import Local, Remote
from supercharger.errors import RunError
from supercharger.model.addresses import parse_address
from supercharger.model.events import Keepalive, Loss, SessionUp, Update
from tests.bgp import wire
from tests.bgp.scripted import OUR_ADDRESS, OUR_ASN, Neighbour, free_port, running
from tests.waiting import asynchronous, until


@pytest.mark.parametrize("we_win", [True, False])
@pytest.mark.parametrize("first", [0, 1])
@asynchronous
async def test_a_collision_keeps_the_call_of_the_higher_identifier(we_win, first):
    port = free_port()
    async with running(BuiltinSpeaker, port=port) as (_, peer):
        router_id = OUR_ADDRESS + (-1 if we_win else 1)
        lines = [await peer.calls.get(), await peer.dial(port)]
        for line in lines:
            await line.expect(wire.OPEN)
        for line in lines[first], lines[1 - first]:
            line.send(wire.OPEN, wire.open_body(peer.asn, router_id))
        kept, lost = lines if we_win else reversed(lines)
        assert await lost.notification() == (6, 7)
        await kept.expect(wire.KEEPALIVE)
        kept.send(wire.KEEPALIVE)
        assert await peer.event() == SessionUp(peer.address, router_id, kept_forwarding=False)


@asynchronous
async def test_two_speakers_that_dial_each_other_settle_on_one_session():
    ends = [(address, free_port(address)) for address in (OUR_ADDRESS, OUR_ADDRESS + 1)]
    events = []
    speakers = [
        BuiltinSpeaker(Local(OUR_ASN, *ours), [Remote(other, OUR_ASN, port)], events.append)
        for ours, (other, port) in (ends, reversed(ends))
    ]
    tasks = [asyncio.create_task(speaker.run()) for speaker in speakers]
    await until(lambda: len(events) == 2)
    speakers[0].send([Update(OUR_ADDRESS + 1, wire.PLAIN, [wire.PREFIX])])
    await until(lambda: len(events) == 3)
    assert [type(event) for event in events] == [SessionUp, SessionUp, Update]
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)


@asynchronous
async def test_who_may_call():
    port = free_port()
    async with running(BuiltinSpeaker, port=port) as (speaker, peer):
        line = await peer.establish()

        stranger = await Neighbour(parse_address("127.79.9.9"), peer.asn).dial(port)
        assert await stranger.reader.read() == b""
        stranger.writer.close()

        assert await (await peer.dial(port)).notification() == (6, 7)
        line.send(wire.KEEPALIVE)
        assert type(await peer.event()) is Keepalive

        speaker.reset(peer.address, 1, idle_s=600)
        assert await (await peer.dial(port)).notification() == (6, 5)

        # Another address may have the same port, so the speaker holds only its own.
        socket.create_server(("127.79.0.9", port)).close()


@asynchronous
async def test_a_port_in_use_is_a_clear_error():
    with socket.create_server(("127.79.0.2", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(RunError, match=f"127.79.0.2:{port}: Address already in use"):
            await BuiltinSpeaker(Local(OUR_ASN, OUR_ADDRESS, port), [], print).run()


@asynchronous
async def test_a_decoder_that_fails_costs_only_the_session(caplog, monkeypatch):
    def fail(*_):
        raise KeyError("in the decoder")

    monkeypatch.setattr("supercharger.bgp.wire.updates.UpdateDecoder.decode", fail)
    async with running(BuiltinSpeaker) as (_, peer):
        line = await peer.establish()
        line.send(wire.UPDATE, wire.update_body())
        assert await line.notification() == (6, 8)
        await until(lambda: len(peer.events) == 2)
        assert peer.events[-1].loss is Loss.CLOSED
    assert "in the decoder" in caplog.text
