"""The daemon's side of the cache on real switches, with each source of traffic."""

import asyncio
import socket
import struct
import time

import pytest
from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from supercharger import config
from supercharger.core.engine import engine_for
from supercharger.core.outputs import Notice
from supercharger.daemon.cache import counters
from supercharger.daemon.cache.service import Caching
from supercharger.daemon.links import link_to
from supercharger.model.addresses import (
    Family,
    format_mac,
    format_prefix,
    parse_address,
    parse_prefix,
)
from supercharger.model.events import EndOfRib, SessionUp, Update
from supercharger.model.routes import Attributes
from tests.flows.exports import message, records, template
from tests.pipeline.network import HOST, MACS, PEER_A, PEER_B, ROUTER
from tests.pipeline.rig import KINDS, Rig, started
from tests.sim.families import TWO_SESSIONS, config6

CONFIG = f"""
    [controller]
    asn = 64496
    address = "127.0.0.2"
    subnet = "127.0.0.0/16"
    virtual_next_hops = "127.0.128.0/23"
    [cache]
    round_s = 0.2
    half_life_s = 0.1
    settle_time_s = 0
    max_miss_mbps = 10
    counters = true
    traffic_file = "traffic.csv"
    [[switch]]
    grpc = "127.0.0.1:1"
    ports = [1, 2, 3, 4]
    [[peer]]
    name = "a"
    address = "127.0.0.11"
    asn = 64500
    mac = "{MACS[PEER_A]}"
    port = {PEER_A}
    [[peer]]
    name = "b"
    address = "127.0.0.12"
    asn = 64501
    mac = "{MACS[PEER_B]}"
    port = {PEER_B}
    [[router]]
    name = "edge"
    address = "127.0.0.1"
    port = {ROUTER}
    fib_size = 2
    miss_switch = {{ grpc = "127.0.0.1:2", port = {HOST}, uplink = 2 }}
"""
# The destinations in the file, in an export and on the wire, and the length of their prefixes.
BUSY = {
    Family.IPV4: ("10.1.0.1", "10.2.0.1", "10.3.0.1", 24),
    Family.IPV6: ("2001:db8:1::1", "2001:db8:5::1", "2001:db8:9::1", 48),
}


@pytest.fixture(params=KINDS)
def switches(request):
    for first in started(request.param):
        with Rig(request.param) as second:
            yield first, second


def settings(folder, first, second, family):
    """The rigs listen on Unix sockets and the collector on any port, which no file may ask for."""
    given = config.parse(CONFIG, folder=folder)
    if family is Family.IPV6:
        given = config6(given, TWO_SESSIONS)
    (router,) = given.routers
    miss_switch = router.miss_switch.model_copy(update={"grpc": second.address})
    return given.model_copy(
        update={
            "switches": [given.switches[0].model_copy(update={"grpc": first.address})],
            "routers": [router.model_copy(update={"miss_switch": miss_switch})],
            "cache": given.cache.model_copy(update={"netflow_port": 0}),
        }
    )


def export(destination, octets):
    if ":" in destination:
        row = socket.inet_pton(socket.AF_INET6, destination), octets
        return message(10, template(10, 256, [(28, 16), (1, 4)]), records(256, row))
    record = struct.pack("!4xI8xII24x", parse_address(destination), 1, octets)
    return struct.pack("!HH20x", 5, 1) + record


def receive(rig, port, ether_type):
    while (frame := rig.wires[port].recv(2000))[12:14] != ether_type.to_bytes(2) or frame[0] & 1:
        pass
    return frame


async def scenario(folder, family, first, second):
    in_file, in_flows, on_wire, length = BUSY[family]
    (folder / "traffic.csv").write_text(f"{in_file},10\n")
    engine, fib, warnings = (
        engine_for(settings(folder, first, second, family), time.monotonic()),
        {},
        [],
    )
    link = link_to(engine, 0, lambda: None)
    caching = Caching(engine, [link], lambda: None)
    *_, cache = engine.caches.values()
    tasks = [asyncio.create_task(edge.run()) for edge in (link, caching)]

    async def until(condition):
        async with asyncio.timeout(120):
            while not condition():
                assert not [task.result() for task in tasks if task.done()]
                engine.tick(time.monotonic())
                engine.work(200, time.monotonic(), lambda _: True)
                link.flush()
                caching.flush()
                for output in engine.outbox.take():
                    if isinstance(output, Update):
                        fib.update(dict.fromkeys(output.withdrawn))
                        fib.update(dict.fromkeys(output.announced, output.attributes))
                    elif isinstance(output, Notice) and output.level != "info":
                        warnings.append(output.text)
                await asyncio.sleep(0.005)

    def cached(address):
        return lambda: fib.get(parse_prefix(f"{address}/{length}"))

    await until(lambda: cache.misses.open)
    prefixes = [parse_prefix(f"{address}/{length}") for address in (in_file, in_flows, on_wire)]
    for address, neighbour in engine.neighbours.items():
        engine.bgp(SessionUp(address), time.monotonic())
        if not neighbour.is_router and neighbour.family is family:
            route = Attributes(address, (neighbour.settings.asn,))
            engine.bgp(Update(address, route, prefixes), time.monotonic())
        engine.bgp(EndOfRib(address), time.monotonic())
    await until(cached(in_file))

    with socket.socket(type=socket.SOCK_DGRAM) as exporter:
        exporter.bind(("127.0.0.1", 0))
        exporter.sendto(export(in_flows, 100), ("127.0.0.2", caching.collector.port))
    await until(cached(in_flows))

    # The test is the wire between the two switches.
    header = IP(src="192.0.2.1") if family is Family.IPV4 else IPv6(src="2001:db8::1")
    header.dst = on_wire
    packet = header / bytes(1000)
    miss = Ether(src=MACS[ROUTER], dst=format_mac(cache.misses.tag)) / packet
    first.wires[ROUTER].send(bytes(miss))
    second.wires[2].send(receive(first, HOST, family.ether_type))
    first.wires[HOST].send(receive(second, 2, family.ether_type))
    assert receive(first, PEER_A, family.ether_type) == bytes(
        Ether(src=MACS[ROUTER], dst=MACS[PEER_A]) / packet
    )
    await until(cached(on_wire))

    *_, shown, listed = [part async for part in caching.cache({"entries": True})]
    assert shown["caches"][0]["missed_packets"] == 1
    assert [entry["prefix"] for entry in listed["entries"]] == [format_prefix(prefixes[2])]
    assert warnings == []
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


@pytest.mark.parametrize("family", Family)
def test_a_file_netflow_and_counters_move_the_cache_and_misses_cross_a_second_switch(
    switches, family, tmp_path, monkeypatch
):
    # Reading the counters of the whole address space takes seconds.
    monkeypatch.setattr(counters, "CELLS", 11 * 256)
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path))
    asyncio.run(scenario(tmp_path, family, *switches))
