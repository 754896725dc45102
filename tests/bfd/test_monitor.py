import asyncio
import os
import signal
import socket
import subprocess
import sys
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path

import pytest

from supercharger.bfd import channel, sockets
from supercharger.bfd.monitor import BfdMonitor
from supercharger.bfd.packet import Packet, State, decode, encode
from supercharger.bfd.session import Timers
from supercharger.errors import InputError, RunError
from supercharger.model.addresses import parse_address
from supercharger.model.events import BfdState
from tests.bfd.live import TIMERS, Node, free_port, running
from tests.processes import is_alive
from tests.waiting import asynchronous, until

A, B, C = "127.0.0.1", "127.0.0.2", "127.0.0.3"
UP, DOWN, ADMIN_DOWN = BfdState.UP, BfdState.DOWN, BfdState.ADMIN_DOWN


@asynccontextmanager
async def pair(pause_s=0):
    port = free_port()
    async with running(Node(A, [B], port, pause_s=pause_s), Node(B, [A], port)) as (a, b):
        await a.reports(UP)
        await b.reports(UP)
        yield a, b, port


@contextmanager
def frozen(node):
    pid = node.monitor.pid
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGCONT)


@asynchronous
async def test_a_silent_neighbour_goes_down_and_does_not_blame_us_for_its_stall():
    port = free_port()
    nodes = Node(A, [B, C], port), Node(B, [A], port), Node(C, [A], port)
    async with running(*nodes) as (a, b, _):
        await a.reports(UP, UP)
        await b.reports(UP)
        await asyncio.sleep(0.3)  # The faster timers are agreed on after the report.
        with frozen(b):
            await a.reports(UP, UP, DOWN)
        assert a.events[-1] == (parse_address(B), DOWN, True)
        assert (parse_address(B), BfdState.QUIET, False) in a.events
        await a.reports(UP, UP, DOWN, UP)
        await b.reports(UP, ADMIN_DOWN, UP)


@asynchronous
async def test_cancelling_tells_the_neighbour_and_frees_process_and_port():
    async with pair() as (a, b, port):
        pid = a.monitor.pid
        await a.stop()
        await b.reports(UP, ADMIN_DOWN)
        assert not is_alive(pid)
        sockets.open_receiver(parse_address(A), port).close()


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
@asynchronous
async def test_a_restart_is_a_failure_for_neither_side(how):
    async with pair() as (a, b, _):
        os.kill(a.monitor.pid, how)
        await a.reports(UP, ADMIN_DOWN, UP)
        await b.reports(UP, ADMIN_DOWN, UP)


@asynchronous
async def test_the_daemon_pauses_the_sessions_of_a_process_that_died():
    async with pair(pause_s=120) as (a, b, _):
        os.kill(a.monitor.pid, signal.SIGKILL)
        await a.reports(UP, ADMIN_DOWN, UP)
        assert b.states == [UP]


@asynchronous
async def test_a_hung_process_is_replaced(monkeypatch):
    async with pair() as (a, _, _):
        with frozen(a):
            monkeypatch.setattr(channel, "HEARTBEAT_INTERVAL", 0.01)
            await a.reports(UP, ADMIN_DOWN)
            monkeypatch.undo()
        await a.reports(UP, ADMIN_DOWN, UP)


@asynchronous
async def test_sessions_are_removed_and_added_while_running():
    async with pair() as (a, b, _):
        a.monitor.set_sessions({})
        await b.reports(UP, ADMIN_DOWN)
        a.monitor.set_sessions({parse_address(B): TIMERS})
        await a.reports(UP, UP)


@asynchronous
async def test_a_port_in_use_is_named(monkeypatch):
    monkeypatch.setattr("supercharger.bfd.monitor._TIME_TO_LEAVE", 0.05)
    port = free_port()
    with sockets.open_receiver(parse_address(A), port), pytest.raises(RunError, match=str(port)):
        await BfdMonitor(parse_address(A), {}, print, port).run()


def test_too_many_sessions_are_refused():
    most = dict.fromkeys(range(channel.MAX_SESSIONS), Timers(60_000_000, 255, 4095))
    assert channel.decode_sessions(channel.encode_sessions(most)[: channel.LARGEST]) == most
    with pytest.raises(InputError, match="4097 neighbours use BFD"):
        BfdMonitor(parse_address(A), dict.fromkeys(range(4097), TIMERS), print)


@asynchronous
async def test_a_fault_in_the_listener_ends_the_monitor():
    port = free_port()
    monitor = BfdMonitor(parse_address(A), {parse_address(B): TIMERS}, lambda _: 1 / 0, port)
    async with running(Node(B, [A], port)):
        with pytest.raises(ZeroDivisionError):
            await asyncio.wait_for(monitor.run(), 30)


@asynchronous
async def test_a_killed_controller_pauses_its_sessions_and_its_successor_resumes_them():
    port = free_port()
    script = (
        "import asyncio\nfrom tests.bfd.live import Node\n"
        "async def main():\n"
        f"    node = Node({A!r}, [{B!r}], {port}, pause_s=120)\n"
        "    await asyncio.sleep(0)\n"
        "    print(node.monitor.pid, flush=True)\n"
        "    await asyncio.sleep(60)\n"
        "asyncio.run(main())"
    )
    root = Path(__file__).parents[2]
    with subprocess.Popen([sys.executable, "-c", script], cwd=root, stdout=subprocess.PIPE) as host:
        try:
            pid = int(host.stdout.readline())
            async with running(Node(B, [A], port)) as (b,):
                await b.reports(UP)
                await asyncio.sleep(0.3)  # Its own end may come up a packet later.
                host.kill()
                async with running(Node(A, [B], port, pause_s=120)) as (successor,):
                    await successor.reports(UP)
                    assert b.states == [UP]
                await until(lambda: not is_alive(pid))
        finally:
            host.kill()


@asynchronous
async def test_packets_leave_with_ttl_255_from_a_high_port():
    port = free_port()
    with sockets.open_receiver(parse_address(B), port) as neighbour:
        async with running(Node(A, [B], port)):
            _, (_, source_port) = await asyncio.get_running_loop().sock_recvfrom(neighbour, 99)
        farewell = None
        while datagram := sockets.receive(neighbour):
            farewell = datagram
    assert source_port >= 49152
    assert (farewell.ttl, decode(farewell.data).state) == (255, State.ADMIN_DOWN)


def test_the_kernel_drops_junk_before_it_is_queued():
    port = free_port()
    good = encode(Packet(State.DOWN, 0, 3, 1, 0, 10**6, 10**6))
    with (
        sockets.open_receiver(parse_address(A), port) as receiver,
        sockets.open_sender(parse_address(B), 0) as neighbour,
        sockets.open_sender(parse_address(B), 0) as distant,
        sockets.open_sender(parse_address(C), 0) as stranger,
    ):
        sockets.admit_only(receiver, [parse_address(B)])
        distant.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 254)
        junk = (stranger, good), (distant, good), (neighbour, good[:23]), (neighbour, bytes(24))
        for sender, data in (*junk, (neighbour, good + b"!")):
            sender.sendto(data, (A, port))
        receiver.settimeout(30)
        assert receiver.recv(99) == good + b"!"


@asynchronous
async def test_a_flood_that_passes_the_filter_takes_no_session_down():
    async with pair() as (a, b, port):
        junk = encode(Packet(State.DOWN, 0, 3, 1, 12345, 10**6, 10**6))
        clock = asyncio.get_running_loop().time
        end = clock() + 1.5
        with sockets.open_sender(parse_address(B), 0) as sender:
            while clock() < end:
                sender.sendto(junk, (A, port))
        await asyncio.sleep(0.1)
        assert a.states == b.states == [UP]


@asynchronous
async def test_a_daemon_that_does_not_read_stops_nothing():
    port = free_port()
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK)
    with ours, theirs, sockets.open_receiver(parse_address(A), port) as receiver:
        with suppress(BlockingIOError):
            while True:
                theirs.send(channel.HEARTBEAT)
        ours.send(channel.encode_sessions({parse_address(B): Timers(50_000, 20)}))
        passed = theirs.fileno(), receiver.fileno()
        command = [sys.executable, "-m", "supercharger.bfd.process", *passed, os.getpid()]
        with subprocess.Popen(list(map(str, command)), pass_fds=passed) as process:
            try:
                async with running(Node(B, [A], port)) as (b,):
                    await b.reports(UP)
                    await asyncio.sleep(1.2)
                    assert b.states == [UP]
                    ours.settimeout(30)
                    while (message := ours.recv(99)) == channel.HEARTBEAT:
                        pass
                    assert channel.decode_event(message)[0].state is UP
            finally:
                process.kill()
