import asyncio
import contextlib

import pytest

from supercharger.bgp.interface import Local
from supercharger.bmp import station
from supercharger.bmp.station import Station
from supercharger.errors import RunError
from supercharger.model.addresses import format_address, parse_address
from supercharger.model.events import MonitorDown, Monitored, MonitorUp
from tests.bgp.scripted import OUR_ADDRESS, free_port
from tests.bmp import wire
from tests.waiting import asynchronous, until

ROUTER, OTHER, STRANGER = (parse_address(f"127.79.1.{host}") for host in (1, 2, 3))
HELLO = wire.initiation() + wire.peer_up()


class Site:
    def __init__(self):
        self.events, self.writers, self.busy = [], [], False
        self.local = Local(wire.OUR_ASN, OUR_ADDRESS, free_port(), busy=lambda: self.busy)
        self.station = Station(self.local, [ROUTER, OTHER], self.events.append)

    async def call(self, source, data=HELLO):
        to = format_address(OUR_ADDRESS), self.local.port
        reader, writer = await asyncio.open_connection(*to, local_addr=(format_address(source), 0))
        self.writers.append(writer)
        writer.write(data)
        return reader, writer

    async def next(self, count):
        await until(lambda: len(self.events) >= count)
        taken, self.events[:count] = self.events[:count], []
        return [type(each) if type(each) is Monitored else each for each in taken]


@contextlib.asynccontextmanager
async def running():
    site = Site()
    task = asyncio.create_task(site.station.run())
    await asyncio.sleep(0)
    try:
        yield site
    finally:
        task.cancel()
        await asyncio.wait([task])
        for writer in site.writers:
            writer.close()


async def is_closed(reader):
    with contextlib.suppress(ConnectionResetError):
        return await reader.read() == b""
    return True


@asynchronous
async def test_a_stream_in_any_pieces_is_read_to_its_end():
    async with running() as site:
        _, writer = await site.call(ROUTER, b"")
        for byte in HELLO + wire.routes(flags=0) + wire.routes():
            writer.write(bytes([byte]))
            await asyncio.sleep(0)
        assert await site.next(3) == [MonitorUp(ROUTER), Monitored, Monitored]
        status = site.station.status()
        assert (status["pre_policy_messages"], status["post_policy_messages"]) == (1, 1)
        writer.write(wire.withdrawal() + wire.routes()[:-1])
        writer.close()
        closed = MonitorDown(ROUTER, "the router closed the connection")
        assert await site.next(2) == [Monitored, closed]


@asynchronous
async def test_only_configured_routers_are_heard():
    async with running() as site:
        assert await is_closed((await site.call(STRANGER))[0])
        assert site.station.status()["refused"] == "127.79.1.3"
        reader, _ = await site.call(OTHER)
        assert await site.next(2) == [MonitorUp(OTHER), Monitored]
        site.station.set_routers([STRANGER])
        assert await is_closed(reader)
        await site.call(STRANGER)
        assert await site.next(2) == [MonitorUp(STRANGER), Monitored]


@pytest.mark.parametrize(
    ("data", "cause"), [(b"\3\x7f\0\0\0\0", "bytes"), (wire.routes()[:-1], "no whole message")]
)
@asynchronous
async def test_a_bad_message_ends_only_its_own_connection(data, cause, monkeypatch):
    async with running() as site:
        (reader, writer), (_, other) = await site.call(ROUTER), await site.call(OTHER)
        await site.next(4)
        monkeypatch.setattr(station, "STALL_S", 0.05)
        writer.write(data)
        (down,) = await site.next(1)
        assert down.router == ROUTER and cause in down.reason
        assert await is_closed(reader)
        other.write(wire.routes())
        assert await site.next(1) == [Monitored]


@asynchronous
async def test_a_new_connection_takes_over_only_when_it_speaks_bmp():
    async with running() as site:
        first, _ = await site.call(ROUTER)
        await site.next(2)
        silent, _ = await site.call(ROUTER, b"")
        assert await is_closed((await site.call(ROUTER, b"GET / HTTP/1.0\r\n"))[0])
        assert await is_closed(silent)
        assert site.events == []
        await site.call(ROUTER)
        again = MonitorDown(ROUTER, "the router has connected again")
        assert await site.next(3) == [again, MonitorUp(ROUTER), Monitored]
        assert await is_closed(first)


@asynchronous
async def test_input_waits_for_a_failover():
    async with running() as site:
        site.busy = True
        await site.call(ROUTER)
        await asyncio.sleep(0.1)
        assert site.events == []
        site.busy = False
        assert await site.next(2) == [MonitorUp(ROUTER), Monitored]
        site.station.reset(ROUTER, "asked for")
        assert await site.next(1) == [MonitorDown(ROUTER, "asked for")]


@asynchronous
async def test_a_port_that_is_taken_is_named():
    async with running() as site:
        with pytest.raises(RunError, match=f"BMP on 127.79.0.2, port {site.local.port}: Address"):
            await Station(site.local, [ROUTER], print).run()
