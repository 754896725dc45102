"""No probe counts as unanswered while it or its answer is in a queue, or was dropped from one."""

import asyncio
from collections import deque
from types import SimpleNamespace

import pytest

from supercharger.core.dataplane.entries import CPU_PORT, Table
from supercharger.core.l2.rate_limit import PACKETS_A_SECOND
from supercharger.core.outputs import ArpRequest
from supercharger.model.events import BfdState
from supercharger.switch import packet_io, packets
from tests.sim.network import ADDRESSES, HOSTS, IN_P, MACS, NAMES, Network, P, Q

CODEC = SimpleNamespace(packet_out=lambda frame, port: (frame, port), cpu_port=CPU_PORT)


def word_from(name, to_mac=0):
    frame = packet_io.encode(ArpRequest(MACS[name], ADDRESSES[name], 0, to_mac))
    return frame[:32] + to_mac.to_bytes(6) + frame[38:], HOSTS[name]


class Stream:
    """A switch's stream, whose two directions move only as fast as the test lets them."""

    def __init__(self, network, index):
        self.network, self.index = network, index
        self.packets = packets.Packets(network.engine, index, network.settle)
        self.packets.open()
        self.room, self.inbound = asyncio.Semaphore(0), deque()
        self.loses = lambda frame: False
        self.calls = 0
        self.task = asyncio.create_task(self.packets.send_all(self, CODEC))

    async def send_packet(self, packet):
        await self.room.acquire()
        frame, port = packet
        name, network = NAMES.get(int.from_bytes(frame[38:42])), self.network
        if self.loses(frame):
            return
        if port == CPU_PORT:
            self.inbound.append(packet)
        elif name and name not in network.unplugged and (name, self.index) not in network.cut:
            self.inbound.append(word_from(name, int.from_bytes(frame[6:12])))

    async def loaded_pipeline(self):
        self.calls += 1

    async def move(self, out, back):
        self.packets.wake()
        self.room._value = 0
        for _ in range(out):
            self.room.release()
        for _ in range(3):
            await asyncio.sleep(0)
        for _ in range(min(back, len(self.inbound))):
            self.packets.receive(*self.inbound.popleft(), self.network.now)


class Queued(Network):
    streams = ()

    def attach(self, monkeypatch):
        monkeypatch.setattr(packets, "time", SimpleNamespace(monotonic=lambda: self.now))
        self.announce("a", P, via="x")
        self.announce("b", P)
        self.run(1)
        self.streams = [Stream(self, index) for index in range(len(self.switches))]
        return self

    def _carry_out(self, output):
        if not (self.streams and isinstance(output, ArpRequest)):
            return super()._carry_out(output)
        for stream in self.streams:
            if output.switch in (None, stream.index):
                stream.packets.add(output)

    async def spend(self, seconds, out=50, back=50, step=0.02):
        """The first stream passes that many packets in each step."""
        for _ in range(round(seconds / step)):
            self.engine.tick(self.now)
            self.settle()
            for stream in self.streams:
                await stream.move(*((out, back) if stream.index == 0 else (50, 50)))
            self.now += step

    def unharmed(self):
        crossings = [write for write in self.writes if write.table is Table.DEAD_PORT]
        return not crossings and not self.said("does not answer") and self.exit_for(IN_P) == "x"


@pytest.fixture(params=[False, True], ids=["one switch", "twins"])
def play(request, monkeypatch):
    async def run(script):
        network = Queued("ab", twins=request.param, extra="[timers]\narp_probe_ms = 40")
        await script(network.attach(monkeypatch))
        assert network.unharmed()
        # All the same, what is dead is found.
        network.unplugged.add("x")
        network.cut.add(("b", 0))
        await network.spend(3)
        assert network.exit_for(IN_P) == "b"
        assert (HOSTS["b"],) in network.switch[Table.DEAD_PORT] or not request.param

    return lambda script: asyncio.run(run(script))


@pytest.mark.parametrize(("out", "back"), [(1, 50), (50, 1), (0, 50), (50, 0)])
def test_a_slow_or_stuck_stream_kills_nothing(play, out, back):
    play(lambda network: network.spend(5, out, back))


@pytest.mark.parametrize(("out", "back"), [(0, 50), (50, 0)])
def test_a_router_whose_bfd_is_down_is_not_dead_while_the_stream_is_stuck(monkeypatch, out, back):
    async def script():
        network = Queued("ab", router="bfd = {}").attach(monkeypatch)
        network.announce("edge", Q)
        network.bfd("edge", BfdState.DOWN, witnessed=True)
        await network.spend(1, out, back)
        await network.spend(1)
        assert network.listeners["a"].routes
        network.unplugged.add("edge")
        await network.spend(0.4)
        assert not network.listeners["a"].routes

    asyncio.run(script())


def test_a_loop_that_stalls_again_and_again_kills_nothing(play):
    play(lambda network: network.spend(30, 1, 1, step=1))


def test_probes_that_the_switch_refuses_kill_nothing(play):
    async def script(network):
        stream = network.streams[0]
        stream.loses = lambda frame: frame[12:14] == b"\x08\x06" and not stream.packets.refused()
        await network.spend(5)
        stream.loses = lambda frame: False

    play(script)


def test_probes_dropped_at_the_queues_limit_kill_nothing(play, monkeypatch):
    async def script(network):
        stream = network.streams[0]
        real = stream.packets.add

        def add(request):
            with monkeypatch.context() as full:
                full.setattr(packets, "MAX_QUEUED_PACKETS", 0)
                real(request)

        stream.packets.add = lambda r: add(r) if r.target == ADDRESSES["x"] else real(r)
        await network.spend(2)
        del stream.packets.add

    play(script)


def test_a_next_hop_that_sends_too_much_arp_is_not_taken_for_silent(play):
    async def script(network):
        for stream in network.streams:
            for _ in range(PACKETS_A_SECOND + 1):
                stream.packets.receive(*word_from("x"), network.now)
        await network.spend(1)

    play(script)


def test_a_switch_that_loses_our_packets_kills_nothing_and_is_called(play):
    async def script(network):
        network.streams[0].loses = lambda frame: True
        await network.spend(7)
        network.streams[0].loses = lambda frame: False
        assert network.streams[0].calls
        assert network.said("slow to return our packets")

    play(script)
