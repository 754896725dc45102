"""The user's ExaBGP, run from the example config. OTHER_EXABGP may name another release."""

import asyncio
import contextlib
import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from supercharger import config, control
from supercharger.bgp.exabgp.speaker import OwnExaBgpSpeaker
from supercharger.bgp.interface import Local, Remote
from supercharger.daemon import control_server
from supercharger.errors import InputError
from supercharger.model.addresses import parse_address, parse_prefix
from supercharger.model.events import EndOfRib, Ignored, Loss, SessionDown, SessionUp, Update
from tests.bgp import wire
from tests.bgp.scripted import OUR_ADDRESS, OUR_ASN, THEIR_ASN, neighbours
from tests.bgp.test_exabgp import table_at_end_of_rib
from tests.bgp.wire import PLAIN, PREFIX, UPDATE
from tests.processes import with_descendants
from tests.waiting import asynchronous, until

EXAMPLES = Path(__file__).parents[2] / "examples" / "exabgp"
SAMPLE = (Path(__file__).parent / "recordings" / "exabgp-5.jsonl").read_bytes
COMMAND = Path(sys.executable).with_name("supercharger")
OTHER, STATIC = parse_prefix("203.0.113.0/24"), parse_prefix("192.0.2.128/25")
OPTIONAL = "packets;|open;|keepalive;|route-refresh enable;|graceful-restart 120;"


@pytest.fixture
def path():
    with tempfile.TemporaryDirectory() as folder:  # Short enough for a socket.
        yield Path(folder, "control.sock")


@contextlib.asynccontextmanager
async def controller(path, remote, listener):
    bind = lambda: control_server.bound(control.for_exabgp(path))  # noqa: E731
    speaker = OwnExaBgpSpeaker(Local(OUR_ASN, OUR_ADDRESS), [remote], listener, bind)
    speaker.leave_quietly()
    task = asyncio.create_task(speaker.run())
    await until(control.for_exabgp(path).exists)
    try:
        yield speaker
    finally:
        task.cancel()
        await asyncio.wait([task])


@contextlib.contextmanager
def exabgp(path, peer, without="^$"):
    text = re.sub(without, "", (EXAMPLES / "exabgp.conf").read_text())
    text = re.sub("run .*;", f"run {COMMAND} exabgp --socket {path};", text)
    text = text.replace("10.0.0.11", "127.79.1.1").replace("10.0.0.2", "127.79.0.2")
    static = "static { route 192.0.2.128/25 next-hop 192.0.2.9; }"
    text = text.replace("manual-eor", f"connect {peer.remote.port}; {static} manual-eor")
    (file := path.with_name("exabgp.conf")).write_text(text)
    command = os.environ.get("OTHER_EXABGP", COMMAND.with_name("exabgp"))
    settings = {"exabgp_daemon_user": "root", "exabgp_api_cli": "false"}
    with subprocess.Popen([command, file], env=os.environ | settings) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize("without", ["^$", OPTIONAL, "packets;"], ids=["all", "least", "parsed"])
@asynchronous
async def test_routes_pass_both_ways_and_outlive_exabgp(path, without):
    async with (
        neighbours() as ((peer,), _),
        controller(path, peer.remote, peer.events.append) as speaker,
    ):
        if without == OPTIONAL:
            peer.router_id = peer.address  # It stands in for what only the OPEN would tell.
        for _ in range(2):
            with exabgp(path, peer, without):
                line = await peer.establish(restart=b"\0\x5a\0\1\1\x80")
                assert line.up[2:5] == (
                    (0, False, False) if without == OPTIONAL else (90, True, True)
                )
                line.send(UPDATE, wire.update_body(wire.RICH_BLOCK))
                line.send(UPDATE, wire.update_body(wire.PATH + wire.NEXT_HOP))
                line.send(UPDATE, bytes(4))
                update = await peer.event()
                assert update.announced == [PREFIX] and update.attributes[:4] == wire.RICH[:4]
                assert set(update.attributes.communities) == set(wire.RICH.communities)
                assert without != "^$" or update.attributes == wire.RICH
                assert (await peer.event(Update)).withdrawn == [PREFIX]
                await peer.event(EndOfRib)

                speaker.send([Update(peer.address, wire.RICH, [OTHER])])
                speaker.send_end_of_rib(peer.address)
                table = await table_at_end_of_rib(line)
                assert table.keys() == {OTHER, STATIC} and table[OTHER] == wire.RICH
            assert (await peer.event()).loss is Loss.LOCAL


@pytest.mark.parametrize("dying", ["controller", "API process"])
@asynchronous
async def test_the_session_outlives_a_restart_and_only_our_stale_routes_go(path, dying):
    async with neighbours() as ((peer,), _), contextlib.AsyncExitStack() as first:
        speaker = await first.enter_async_context(controller(path, peer.remote, peer.events.append))
        with exabgp(path, peer) as process:
            line = await peer.establish()
            speaker.send([Update(peer.address, PLAIN, [PREFIX, OTHER])])
            speaker.send_end_of_rib(peer.address)
            table = await table_at_end_of_rib(line)

            if dying == "controller":
                await first.aclose()
                # Far more than a pipe holds, so ExaBGP answers only if that is drained.
                line.writer.write(wire.message(UPDATE, wire.update_body()) * 1000)
                line.send(wire.REFRESH, b"\0\1\0\1")
                await line.expect(UPDATE)
                again = controller(path, peer.remote, peer.events.append)
                speaker = await first.enter_async_context(again)
            else:
                os.kill(with_descendants(process.pid)[1], signal.SIGKILL)
                assert (await peer.event()).loss is Loss.LOCAL
            assert (await peer.event()).router_id in (peer.router_id, peer.address)
            while (message := await line.read())[0] != wire.REFRESH:
                assert message[0] in (UPDATE, wire.KEEPALIVE)
            line.send(UPDATE, wire.update_body())
            assert await peer.event() == Update(peer.address, PLAIN, [PREFIX])

            speaker.send([Update(peer.address, PLAIN, [OTHER])])
            speaker.send_end_of_rib(peer.address)
            table = await table_at_end_of_rib(line, table)
            assert table.keys() >= {OTHER, STATIC}
            # ExaBGP may put the stale route's withdrawal on either side of End-of-RIB.
            if PREFIX in table:
                assert await line.expect(UPDATE) == wire.update_body(b"", b"", wire.NLRI)
            speaker.send_end_of_rib(peer.address)
            assert await line.expect(UPDATE) == bytes(4)
            assert not any(type(event) is Ignored for event in peer.events)


@asynchronous
async def test_without_route_refresh_a_new_controller_has_the_session_made_again(path):
    async with neighbours() as ((peer,), _):
        peer.router_id = peer.address
        with exabgp(path, peer, OPTIONAL):
            async with controller(path, peer.remote, peer.events.append):
                line = await peer.establish()
                await line.expect(UPDATE)
            async with controller(path, peer.remote, peer.events.append):
                while (message := await line.read())[0] != wire.NOTIFICATION:
                    pass
                assert message[1][:2] == b"\6\4"
                await peer.establish()


@asynchronous
async def test_a_bad_line_is_counted_and_the_rest_goes_on(path):
    up, update = (next(x for x in SAMPLE().splitlines() if w in x) for w in (b'"up"', b"announce"))
    bad = [
        update[:-30],
        b"neighbor 127.79.1.1 up",
        b"\xff\0",
        b"[" * 100_000,
        b"x" * 5_000_000,
        update.replace(b'"update",', b'"novel",'),
        update.replace(b"198.51.100.0/24", b"198.51.100.0/33"),
        update.replace(b'"med": 7', b'"med": -1'),
        update.replace(b"127.79.1.1", b"127.79.1.2"),
    ]
    events = []
    async with controller(path, Remote(parse_address("127.79.1.1"), THEIR_ASN), events.append):
        _, writer = await asyncio.open_unix_connection(control.for_exabgp(path))
        writer.write(b"\n".join([up, *bad, update, update[:-30]]))
        writer.write_eof()
        await until(lambda: events and type(events[-1]) is SessionDown)
        writer.close()
    assert list(map(type, events)) == [SessionUp, *[Ignored] * len(bad), Update, SessionDown]
    assert [event.kind for event in events[1:-2]] == ["exabgp-line"] * 8 + ["unknown-neighbour"]
    assert max(len(event.detail) for event in events[1:-2]) < 400


def test_the_api_process_says_why_it_cannot_reach_the_controller(path):
    done = subprocess.run(
        [COMMAND, "exabgp", "--socket", path], input=SAMPLE() * 200, capture_output=True
    )
    assert (done.returncode, done.stdout) == (1, b"")
    assert f"cannot reach the controller on {path}.exabgp: No such file" in done.stderr.decode()


def test_a_password_that_would_guard_nothing_is_refused(tmp_path):
    text = (EXAMPLES / "edge.toml").read_text().replace("speaker =", 'password = "x"\nspeaker =')
    (tmp_path / "edge.toml").write_text(text)
    with pytest.raises(InputError, match="go in ExaBGP's config"):
        config.load(tmp_path / "edge.toml")
