"""BFD over IPv6, beside IPv4, between real monitors in a namespace with no way out."""

import asyncio
import os
import select
import signal
import socket
import subprocess
from contextlib import suppress

import pytest

from supercharger.bfd import sockets
from supercharger.bfd.monitor import BfdMonitor
from supercharger.bfd.packet import Packet, State, encode
from supercharger.model.addresses import parse_address
from supercharger.model.events import BfdState
from tests.bfd.live import TIMERS
from tests.needs import needs_root
from tests.netns import Namespace
from tests.waiting import eventually, until

A4, B4 = map(parse_address, ("127.0.0.1", "127.0.0.2"))
A6, B6, C6 = (parse_address(f"2001:db8::{n}") for n in (1, 2, 3))
PORT = 3784


@pytest.fixture(autouse=True)
def namespace():
    needs_root()
    space = Namespace()
    space.ip(*(f"address add 2001:db8::{n}/128 dev lo nodad" for n in (1, 2, 3)))
    with space.entered():
        # The kernel makes an address's local route a moment after the address.
        local_routes = ["ip", "-6", "route", "show", "table", "local"]
        eventually(lambda: subprocess.check_output(local_routes).count(b"db8") >= 3)
        yield
    space.close()


def test_one_monitor_has_a_session_in_each_family_and_each_fails_by_itself():
    async def play():
        events = []
        ours = BfdMonitor(A4, {B4: TIMERS, B6: TIMERS}, events.append, pause_s=0, address6=A6)
        four = BfdMonitor(B4, {A4: TIMERS}, lambda _: None, pause_s=0)
        six = BfdMonitor(B6, {A6: TIMERS}, lambda _: None, pause_s=0)
        tasks = [asyncio.create_task(each.run()) for each in (ours, four, six)]

        def having(state):
            return {event.neighbour for event in events if event.state is state}

        try:
            await until(lambda: having(BfdState.UP) == {B4, B6})
            os.kill(frozen := six.pid, signal.SIGSTOP)
            try:
                await until(lambda: having(BfdState.DOWN))
            finally:
                os.kill(frozen, signal.SIGCONT)
            assert having(BfdState.DOWN) == {B6}
        finally:
            for task in tasks:
                task.cancel()
                with suppress(asyncio.CancelledError):
                    await task

    asyncio.run(play())


def test_only_a_neighbour_one_hop_away_is_heard():
    packet = encode(Packet(State.DOWN, 0, 3, 1, 0, 10**6, 10**6))
    with (
        sockets.open_receiver(A6, PORT) as receiver,
        sockets.open_sender(B6, 0) as distant,
        sockets.open_sender(C6, 0) as stranger,
        sockets.open_sender(B6, 0) as neighbour,
    ):
        sockets.admit_only(receiver, [B4, B6])
        distant.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, 254)
        for sender in distant, stranger, neighbour:
            sender.sendto(packet, ("2001:db8::1", PORT))
        assert select.select([receiver], [], [], 30)[0]
        assert sockets.receive(receiver)[:3] == (B6, 255, packet)
        assert sockets.receive(receiver) is None
