import asyncio
import os
import signal
import sys
from pathlib import Path

from supercharger.bgp.exabgp import ExaBgpSpeaker
from supercharger.bgp.exabgp import speaker as supervision
from supercharger.model import Loss
from tests.bgp import wire
from tests.bgp.scripted import asynchronous, neighbours, running, until

CONTROLLER = """
import asyncio
from supercharger.bgp.base import Local, Remote
from supercharger.bgp.exabgp import ExaBgpSpeaker
speaker = ExaBgpSpeaker(Local(64496, 0x7F4F0002), {remotes}, lambda _: print(speaker.pid))
asyncio.run(speaker.run())
"""


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


@asynchronous
async def test_its_death_is_no_neighbours_fault_and_it_is_started_again(caplog):
    async with running(ExaBgpSpeaker, 2) as (speaker, *peers):
        for peer in peers:
            await peer.establish()
        os.kill(speaker.pid, signal.SIGKILL)
        for peer in peers:
            assert (await peer.event()).loss is Loss.LOCAL
        for peer in peers:
            await peer.establish()
        pid = speaker.pid
    assert "ExaBGP was killed by signal 9" in caplog.text
    assert not alive(pid)


@asynchronous
async def test_it_is_killed_when_it_hangs(monkeypatch, caplog):
    async with running(ExaBgpSpeaker) as (speaker, peer):
        await peer.establish()
        os.kill(speaker.pid, signal.SIGSTOP)
        monkeypatch.setattr(supervision, "_MISSED_HEARTBEATS", 1)
        assert (await peer.event()).loss is Loss.LOCAL
        await until(lambda: "stopped answering" in caplog.text)


@asynchronous
async def test_it_runs_niced_unprivileged_and_deaf_to_the_users_settings(monkeypatch, caplog):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setenv("exabgp_bgp_passive", "true")
    async with running(ExaBgpSpeaker) as (speaker, peer):
        await peer.establish()
        assert os.getpriority(os.PRIO_PROCESS, speaker.pid) == min(os.nice(0) + 10, 19)
        if Path("/proc/self/uid_map").read_text().split()[2] != "1":
            assert "\nUid:\t0\t" not in Path(f"/proc/{speaker.pid}/status").read_text()
    assert "ExaBGP" not in caplog.text


@asynchronous
async def test_it_dies_with_the_controller():
    async with neighbours() as ((peer,), remotes):
        controller = await asyncio.create_subprocess_exec(
            sys.executable,
            "-uc",
            CONTROLLER.format(remotes=remotes),
            stdout=asyncio.subprocess.PIPE,
        )
        try:
            line = await peer.calls.get()
            line.send(wire.OPEN, wire.open_body(peer.asn, peer.router_id))
            line.send(wire.KEEPALIVE)
            pid = int(await controller.stdout.readline())
            assert alive(pid)
        finally:
            controller.kill()
            await controller.wait()
        await until(lambda: not alive(pid))
