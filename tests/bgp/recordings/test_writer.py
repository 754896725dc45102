import asyncio
import errno
import os
import random
import subprocess
import threading
from contextlib import asynccontextmanager, suppress

import pytest

from supercharger.bgp.recordings import rotation
from supercharger.config.monitoring import Recording
from supercharger.daemon import recorder
from supercharger.daemon.recorder import Recorder
from supercharger.model.addresses import format_address
from supercharger.model.events import BfdEvent
from supercharger.replay import Options, Replay
from tests.bgp.recordings.flat import flatten
from tests.needs import needs_program
from tests.sim.network import ADDRESSES, ASNS, IN_Q, Network, P, Q, many
from tests.waiting import asynchronous, until

KB = 1000


@pytest.fixture(autouse=True)
def small_and_quick(monkeypatch):
    monkeypatch.setattr(recorder, "MB", KB)
    monkeypatch.setattr(recorder, "_CHUNK", KB)
    monkeypatch.setattr(recorder, "WRITE_EVERY_S", 0.001)
    monkeypatch.setattr(recorder, "RETRY_AFTER_S", 0.01)


class Recorded(Network):
    def __init__(self, folder, file_kb):
        super().__init__(start=False)
        settings = Recording(directory=str(folder), file_mb=file_kb, total_mb=3 * file_kb)
        self.recorder = Recorder(settings, self.engine)
        self.chance = random.Random(6)
        for name in "edge", *"abc":
            self.connect(name)

    def event(self, event, settle=True):
        if not isinstance(event, BfdEvent):
            self.recorder.record(event)
        super().event(event, settle)

    async def churn(self, steps, flaps=0.02):
        chance = self.chance
        for _ in range(steps):
            name, prefixes = chance.choice("abc"), chance.sample(many(60), chance.randint(1, 9))
            if chance.random() < flaps:
                self.close(name)
                self.connect(name)
            elif chance.random() < 0.3:
                self.withdraw(name, *prefixes, settle=False)
            else:
                rest = chance.choice([[], [4_200_000_000], [64510, (64511, 64512)]])
                self.announce(
                    *(name, *prefixes),
                    path=[ASNS[name], *rest],
                    origin=chance.randrange(3),
                    med=chance.choice([None, 7]),
                    communities=chance.choice([(), (0xFBF4_0001, 0xFFFF_FF01)]),
                    settle=False,
                )
            await asyncio.sleep(0)

    async def written(self):
        await until(lambda: not self.recorder.pending)


@asynccontextmanager
async def recording(folder, file_kb=1000):
    network = Recorded(folder, file_kb)
    task = asyncio.create_task(network.recorder.run())
    try:
        yield network
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task
        network.settle()


def files(folder):
    return sorted(folder.glob("*.mrt"))


def routes(engine):
    return {
        (prefix, route.session.neighbour.address): route.attributes
        for prefix, known in engine.rib.table.items()
        for route in known.usable()
    }


def replayed(*paths, warn=pytest.fail):
    """`warn` hears what is said of the files, and not the engine's news."""
    replay = Replay(Options(), lambda text: ".mrt: " in text and warn(text))
    replay.play(paths)
    return routes(replay.engine)


@asynchronous
async def test_replay_gives_the_routes_that_the_live_engine_had(tmp_path):
    async with recording(tmp_path) as network:
        await network.churn(400)
        network.announce("edge", Q)
        network.announce("a", *many(3000, start=100))
        network.announce("c", P)
        network.close("c")
    live = routes(network.engine)
    assert {peer for _, peer in live} == {ADDRESSES["a"], ADDRESSES["b"]}
    assert replayed(*files(tmp_path)) == live


@asynchronous
async def test_bgpdump_reads_the_same(tmp_path):
    needs_program("bgpdump")
    async with recording(tmp_path) as network:
        await network.churn(200)
        network.close("b")
    [path] = files(tmp_path)
    done = subprocess.run(["bgpdump", "-v", "-m", path], capture_output=True, text=True, check=True)
    assert "[error]" not in done.stderr and "[warn]" not in done.stderr
    assert done.stdout.endswith(f"|STATE|{format_address(ADDRESSES['b'])}|64501|6|1\n")
    (tmp_path / "text").write_text(done.stdout)
    assert list(flatten(tmp_path / "text", pytest.fail)) == list(flatten(path, pytest.fail))


@asynchronous
async def test_old_files_go_and_the_last_one_still_has_every_route(tmp_path):
    (tmp_path / "notes.txt").write_text("x" * 100 * KB)
    async with recording(tmp_path, file_kb=20) as network:
        network.announce("a", P)
        for _ in range(40):
            await network.churn(30, flaps=0)
            await network.written()
            assert sum(path.stat().st_size for path in files(tmp_path)) <= 60 * KB
    kept = files(tmp_path)
    assert "00000001" not in kept[0].name and (tmp_path / "notes.txt").exists()
    assert all(path.stat().st_size <= 20 * KB for path in kept)
    assert replayed(kept[-1]) == replayed(*kept) == routes(network.engine)


@asynchronous
async def test_a_table_larger_than_a_file_is_not_told_for_ever(tmp_path):
    async with recording(tmp_path, file_kb=10) as network:
        for number, prefix in enumerate(many(150)):
            network.announce("a", prefix, med=number + 1, settle=False)
        await network.written()
    assert network.recorder.written_bytes < 50 * KB


@asynchronous
async def test_a_restart_keeps_a_cut_file_and_starts_from_no_routes(tmp_path):
    async with recording(tmp_path) as first:
        await first.churn(50)
        first.settle()
        before_the_cut = routes(first.engine)
        first.announce("a", Q)
    [cut] = files(tmp_path)
    cut.write_bytes(content := cut.read_bytes()[:-5])
    for _ in range(5):
        async with recording(tmp_path) as last:
            last.announce("b", P)
            await last.written()
    warnings = []
    assert cut.read_bytes() == content
    assert replayed(cut, warn=warnings.append) == before_the_cut
    assert replayed(*files(tmp_path), warn=warnings.append) == routes(last.engine)
    assert ["cut short" in warning for warning in warnings] == [True, True]


@asynchronous
async def test_a_full_disk_costs_only_the_recording(tmp_path, monkeypatch, caplog):
    write, room = os.write, [7]

    def nearly_full(file, data):
        if not room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(file, data[: room.pop()])

    async with recording(tmp_path) as network:
        await network.churn(100)
        await network.written()
        with monkeypatch.context() as patch:
            patch.setattr(rotation.os, "write", nearly_full)
            patch.setattr(rotation.Rotation, "has_room", lambda _: False)
            network.announce("a", P)
            await until(lambda: not network.recorder.working)
            await network.churn(100)
            network.announce("b", Q)
            assert network.exit_for(IN_Q) == "b"
        await until(lambda: network.recorder.working)
        await network.churn(10)
        await network.written()
    assert caplog.text.count("No space left on device") == network.recorder.gaps == 1
    assert replayed(*files(tmp_path)) == routes(network.engine)


@asynchronous
async def test_a_disk_that_hangs_costs_bounded_memory(tmp_path, monkeypatch, caplog):
    write, awake = os.write, threading.Event()
    monkeypatch.setattr(recorder, "MAX_QUEUED_BYTES", 20 * KB)
    monkeypatch.setattr(rotation.os, "write", lambda *given: awake.wait(60) and write(*given))
    async with recording(tmp_path) as network:
        await network.churn(600)
        awake.set()
        assert "the disk does not keep up" in caplog.text
        assert network.recorder.pending < 21 * KB
        await until(lambda: network.recorder.working)
        await network.written()
    assert replayed(*files(tmp_path)) == routes(network.engine)


@asynchronous
async def test_two_controllers_do_not_mix_their_files(tmp_path, caplog):
    async with recording(tmp_path) as first:
        await first.written()
        async with recording(tmp_path):
            await until(lambda: "another controller records there" in caplog.text)
    assert len(files(tmp_path)) == 1
