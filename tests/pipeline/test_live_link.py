"""The real link on a real switch: its probes from a loop that crawls, and its counting."""

import asyncio
import time
from collections import Counter

import pytest
from scapy.layers.l2 import Ether

from supercharger.core.engine import engine_for
from supercharger.core.outputs import ArpRequest, Notice
from supercharger.daemon.links import link_to
from supercharger.model.addresses import parse_address, parse_mac
from supercharger.model.events import ArpSeen, SessionUp, Update
from supercharger.model.routes import Attributes
from tests.pipeline.network import MACS, PEER_A
from tests.pipeline.rig import KINDS, started
from tests.pipeline.site import PORTS, datagram, four_ports
from tests.sim.network import ADDRESSES, IN_Q, config_text, many

HOPS = [parse_address("10.0.4.0") + n for n in range(300)]


@pytest.fixture(params=KINDS)
def own_rig(request):
    """The link becomes the switch's primary, which the other tests' client must stay."""
    yield from started(request.param)


def engine_on(rig):
    config = four_ports(config_text("a", extra="[timers]\narp_probe_ms = 100"))
    switch = config.switches[0].model_copy(update={"grpc": rig.address})
    return engine_for(config.model_copy(update={"switches": [switch]}), time.monotonic())


async def watch(rig):
    """Returns the warnings up to the death of the one next hop that stops answering."""
    engine = engine_on(rig)
    engine.bgp(SessionUp(ADDRESSES["a"]), time.monotonic())
    for hop, prefix in zip(HOPS, many(len(HOPS)), strict=True):
        engine.bgp(Update(ADDRESSES["a"], Attributes(hop, (64500,)), [prefix]), time.monotonic())
    deaths, asked, wire = [], Counter(), rig.wires[PEER_A]

    def changed():
        link.flush()
        for output in engine.outbox.take():
            if isinstance(output, ArpRequest):
                link.send(output)
            elif isinstance(output, Notice) and "does not answer" in output.text:
                deaths.append(output.text)

    def answer():
        while True:
            try:
                frame = wire.recv(2048)
            except BlockingIOError:
                return
            address = int.from_bytes(frame[38:42])
            asked[address] += 1
            if address in HOPS and (address != HOPS[-1] or asked[address] < 2):
                sender = b"\x00\x16" + frame[38:42] + frame[38:42]
                wire.send(frame[6:12] + sender[:6] + frame[12:21] + b"\2" + sender + frame[22:32])

    link = link_to(engine, 0, changed)
    wire.setblocking(False)
    asyncio.get_running_loop().add_reader(wire, answer)
    task = asyncio.create_task(link.run())
    async with asyncio.timeout(100):
        while not (deaths or task.done()):
            engine.tick(time.monotonic())
            changed()
            time.sleep(0.001)
            await asyncio.sleep(0)
    task.cancel()
    await asyncio.gather(task, return_exceptions=True)
    return deaths


def test_a_slow_controller_finds_the_dead_next_hop_and_no_other(own_rig):
    assert asyncio.run(watch(own_rig)) == ["next hop 10.0.5.43 does not answer ARP"]


def test_the_link_warns_of_a_peer_that_sends_our_traffic_to_the_controller(own_rig, monkeypatch):
    monkeypatch.setattr("supercharger.switch.primary.COUNT_EVERY_S", 0.05)
    engine = engine_on(own_rig)
    for name, port in PORTS.items():
        engine.arp(ArpSeen(ADDRESSES[name], parse_mac(MACS[port]), port), 0)
    frame = bytes(Ether(src=MACS[PEER_A], dst=MACS[PORTS["controller"]]) / datagram(IN_Q))

    async def first_warning():
        link = link_to(engine, 0, lambda: link.flush())
        task = asyncio.create_task(link.run())
        try:
            async with asyncio.timeout(60):
                while True:
                    own_rig.wires[PEER_A].send(frame)
                    await asyncio.sleep(0.05)
                    for output in engine.outbox.take():
                        if isinstance(output, Notice) and output.level == "warning":
                            return output.text
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)

    assert asyncio.run(first_warning()).startswith("a (port 2) sends our traffic to the controller")
