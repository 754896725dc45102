"""TCP MD5, TTL security and the send hold timer."""

import asyncio
import logging
from dataclasses import replace
from pathlib import Path

import pytest

from supercharger.bgp.builtin import BuiltinSpeaker
from supercharger.bgp.exabgp.speaker import ExaBgpSpeaker
from supercharger.model.addresses import make_prefix
from supercharger.model.events import Loss, SessionDown, Update
from tests.bgp import wire
from tests.bgp.scripted import free_port, guard, running
from tests.waiting import asynchronous, until

both = pytest.mark.parametrize("kind", [BuiltinSpeaker, ExaBgpSpeaker])
PASSWORD = 'sésame; "} #'.ljust(79, "x")
"""Eighty bytes, some of which would break out of ExaBGP's config."""


@both
@asynchronous
async def test_only_a_neighbour_with_the_password_and_the_ttl_is_reached(kind, caplog):
    caplog.set_level(logging.DEBUG)
    async with running(kind, 4) as (speaker, *peers):
        good, mistaken, unsigned, distant = peers
        guard(good.socket, PASSWORD, ttl=255, lowest_ttl=255)
        guard(mistaken.socket, "another", ttl=255)
        guard(unsigned.socket, ttl=255)
        guard(distant.socket, PASSWORD, ttl=254)
        remotes = [replace(peer.remote, password=PASSWORD, ttl_security=True) for peer in peers]
        speaker.set_remotes(remotes)
        await good.establish()
        await until(lambda: caplog.text.count("check the password and TTL security") == 3)
        assert not (mistaken.lines or unsigned.lines or distant.lines)

        seen = caplog.text + repr(remotes)
        if kind is ExaBgpSpeaker:
            process = Path(f"/proc/{speaker.pids[good.address]}")
            seen += (process / "cmdline").read_text() + (process / "environ").read_text()
        assert "same;" not in seen


@asynchronous
async def test_a_caller_needs_the_password_and_the_ttl_of_the_moment():
    async def unanswered(**guards):
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(peer.dial(port, **guards), 0.2)

    async def answered(**guards):
        await (await peer.dial(port, **guards)).expect(wire.OPEN)

    port = free_port()
    async with running(BuiltinSpeaker, port=port, password="old") as (speaker, peer):
        await asyncio.sleep(0)
        await unanswered()
        await answered(password="old")

        speaker.set_remotes([replace(peer.remote, password="new", ttl_security=True)])
        await unanswered(password="old", ttl=255)
        distant = await peer.dial(port, password="new", ttl=254)
        assert await distant.reader.read() == b""
        await answered(password="new", ttl=255)

        speaker.set_remotes([peer.remote])
        await answered()


@asynchronous
async def test_a_neighbour_that_talks_but_does_not_read_is_given_up():
    async with running(BuiltinSpeaker, hold_time_s=0, send_hold_time_s=1) as (speaker, peer):
        line = await peer.establish()
        line.writer.transport.pause_reading()
        bulky = Update(
            peer.address, wire.PLAIN._replace(communities=(1,) * 900), [make_prefix(0, 8)]
        )
        while not isinstance(down := peer.events[-1], SessionDown):
            line.send(wire.UPDATE, bytes(4))
            if speaker.ready(peer.address):
                speaker.send([bulky] * 100)
            await asyncio.sleep(0.02)
        assert down.loss is Loss.SILENT and "send hold timer expired" in down.reason
