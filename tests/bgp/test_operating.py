"""`show peer` and `clear peer` on a real session, with a scripted neighbour on loopback."""

import asyncio
import contextlib
import json
import time

import pytest

from supercharger import config, control
from supercharger.bgp.exabgp.speaker import ExaBgpSpeaker
from supercharger.bgp.wire.messages import Notification
from supercharger.cli import peers
from supercharger.daemon import control_server
from supercharger.daemon.main import Daemon
from supercharger.errors import InputError
from supercharger.model.addresses import Family
from tests.bgp import scripted, wire
from tests.bgp.scripted import free_port, neighbours
from tests.waiting import PATIENCE_S, asynchronous


def site(peer, router):
    return config.parse(f"""
        [controller]
        asn = 64496
        address = "127.79.0.2"
        subnet = "127.79.0.0/16"
        virtual_next_hops = "127.79.128.0/21"
        bgp_port = {free_port()}
        [[switch]]
        grpc = "127.79.0.2:{free_port()}"
        [standby]
        partner = "127.79.0.3"
        [[router]]
        name = "edge"
        address = "127.79.1.2"
        port = 1
        bgp_port = {router.remote.port}
        [[peer]]
        name = "a"
        address = "127.79.1.1"
        asn = 64500
        speaker = "builtin"
        bgp_port = {peer.remote.port}
    """)


class Rig:
    """Only the daemon's speaker and its control socket run."""

    def __init__(self, daemon, peer, socket):
        self.daemon, self.peer, self.socket = daemon, peer, socket

    async def ask(self, command, **arguments):
        return await asyncio.to_thread(control.ask, self.socket, command, **arguments)

    async def once(self, holds):
        async with asyncio.timeout(PATIENCE_S):
            while not holds(row := (await self.ask("peer", name="a"))["sessions"][0]):
                await asyncio.sleep(0.02)
        return row

    async def greet(self, asn=64500):
        line = await self.peer.calls.get()
        await line.expect(wire.OPEN)
        line.send(wire.OPEN, wire.open_body(asn, self.peer.router_id, hold_time_s=60))
        return line

    async def establish(self):
        line = await self.greet()
        await line.expect(wire.KEEPALIVE)
        line.send(wire.KEEPALIVE)
        return line, await self.once(lambda row: row["up"])


@contextlib.asynccontextmanager
async def running(folder):
    async with neighbours(2) as ((peer, router), _):
        daemon = Daemon(site(peer, router), folder / "config.toml")
        task = asyncio.create_task(daemon._speakers.by_name["builtin"].run())
        try:
            async with control_server.serving(folder / "s", daemon.commands.by_name):
                yield Rig(daemon, peer, folder / "s")
        finally:
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task


@asynchronous
async def test_a_session_that_has_never_come_up_says_why_and_when(tmp_path, capsys):
    async with running(tmp_path) as rig:
        assert await (await rig.greet(asn=64999)).notification() == (2, 2)
        row = await rig.once(lambda row: row["errors"])
        assert (row["state"], row["established"]) == ("waiting", 0)
        assert "(wrong AS number): it is AS 64999, not AS 64500" in row["last_error"]
        assert row["last_error_at"] == pytest.approx(time.time(), abs=PATIENCE_S)
        peers.peers(await rig.ask("peers"))
        said = " ".join(capsys.readouterr().out.split())
        assert "it is AS 64999" in said and "127.79.0.3 has never been heard" in said
        pair = rig.daemon.commands.pair
        pair.datagram_received(json.dumps({"role": "primary"}).encode(), pair._partner)
        assert (await rig.ask("peers"))["partner"]["role"] == "primary"


@asynchronous
async def test_a_session_is_described_refreshed_shut_opened_and_reset(tmp_path, capsys):
    async with running(tmp_path) as rig:
        line, row = await rig.establish()
        peers.peer({"sessions": [row]})
        assert "60 s (ours 90 s, theirs 60 s)" in capsys.readouterr().out
        agreed = row["negotiated"]
        assert (agreed["hold_time_s"], agreed["keepalive_s"], row["hold_time_s"]) == (60, 20, 90)
        assert agreed["capabilities"] == ["multiprotocol", "route refresh", "four-byte AS"]
        assert agreed["received"] == {"open": 1, "keepalive": 1}

        assert not (await rig.ask("clear_peer", name="a", how="refresh"))["cannot_refresh"]
        assert await line.expect(wire.REFRESH) == b"\0\1\0\1"

        await rig.ask("clear_peer", name="a", how="shut")
        assert await line.notification() == (6, 2)
        line.writer.close()
        assert await (
            await rig.peer.dial(rig.daemon.engine.config.controller.bgp_port)
        ).notification() == (6, 5)
        rig.daemon._configured(rig.daemon.engine.config)
        row = await rig.once(lambda row: row["shut"])
        assert (row["up"], row["last_error"]) == (False, "shut by an operator")
        with pytest.raises(InputError, match="--open"):
            await rig.ask("clear_peer", name="a", how="reset")

        await rig.ask("clear_peer", name="a", how="open")
        line, row = await rig.establish()
        assert (row["shut"], row["established"]) == (False, 2)
        await rig.ask("clear_peer", name="a", how="reset")
        assert await line.notification() == (6, 4)


@asynchronous
async def test_exabgp_asks_for_the_routes_again_too():
    async with scripted.running(ExaBgpSpeaker) as (speaker, peer):
        await peer.calls.get()  # The probe that comes before ExaBGP is started.
        line = await peer.establish()
        assert speaker.status(peer.address)["negotiated"]["hold_time_s"] == 90
        assert speaker.ask_for_routes(peer.address, Family.IPV4)
        async with asyncio.timeout(PATIENCE_S):
            while (message := await line.read())[0] != wire.REFRESH:
                pass
        assert message[1] == b"\0\1\0\1"


def test_every_notification_of_the_standards_has_a_name_of_its_own():
    """RFC 4271, 4486, 5492, 6608, 7313, 8538, 9234, 9384 and 9687."""
    subcodes = {1: range(4), 2: [*range(8), 11], 3: range(12), 4: [0], 5: range(4), 6: range(11)}
    subcodes |= {7: range(2), 8: [0]}
    names = [str(Notification(c, s)).partition("(")[2] for c in subcodes for s in subcodes[c]]
    assert len(set(names)) == len(names) and "unknown)" not in names
    assert "(hard reset) for NOTIFICATION 6/10 (BFD down)" in str(Notification(6, 9, b"\6\x0a"))
