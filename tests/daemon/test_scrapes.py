import asyncio
import socket
from contextlib import asynccontextmanager, suppress

import pytest

from supercharger.daemon import metrics_server as scrapes
from supercharger.daemon.metrics_server import ScrapeServer
from supercharger.model.addresses import parse_address
from tests.waiting import asynchronous, until

GET = b"GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n"


@asynccontextmanager
async def started(port=0):
    async def render():
        server.renders += 1
        return b"up 1\n"

    server = ScrapeServer(parse_address("127.0.0.1"), port, render)
    server.renders = 0
    async with asyncio.TaskGroup() as tasks:
        task = tasks.create_task(server.run())
        yield server
        task.cancel()


async def ask(server, request=GET):
    await server.listening.wait()
    reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
    writer.write(request)
    try:
        with suppress(ConnectionError):
            return await reader.read()
        return b""
    finally:
        writer.close()


@asynchronous
async def test_a_fault_in_gathering_costs_only_that_scrape():
    async with started() as server:
        server.renders = None
        assert (await ask(server)).startswith(b"HTTP/1.1 500")
        server.renders = 0
        assert (await ask(server)).startswith(b"HTTP/1.1 200")


@pytest.mark.parametrize(
    ("request_", "start", "end"),
    [
        (GET, b"HTTP/1.1 200 OK", b"\r\n\r\nup 1\n"),
        (GET.replace(b"GET", b"HEAD"), b"HTTP/1.1 200 OK", b"\r\n\r\n"),
        (GET.replace(b"metrics", b"other"), b"HTTP/1.1 404", b"\r\n\r\n"),
        (GET.replace(b"GET", b"POST"), b"HTTP/1.1 405", b"\r\n\r\n"),
    ],
)
@asynchronous
async def test_answers(request_, start, end):
    async with started() as server:
        answer = await ask(server, request_)
        assert answer.startswith(start) and answer.endswith(end)


@asynchronous
async def test_many_scrapes_read_the_engine_once(monkeypatch):
    monkeypatch.setattr(scrapes, "FRESH_FOR_S", 1000)
    async with started() as server:
        answers = await asyncio.gather(*(ask(server) for _ in range(10)))
        assert all(answer.endswith(b"up 1\n") for answer in answers)
        assert server.renders == 1


@asynchronous
async def test_endless_and_silent_requests_are_hung_up_on(monkeypatch):
    async with started() as server:
        assert await ask(server, b"x" * 3 * scrapes.MAX_REQUEST_BYTES) == b""
        with monkeypatch.context() as patch:
            patch.setattr(scrapes, "TIMEOUT_S", 0.05)
            idle = (ask(server, b"") for _ in range(2 * scrapes.MAX_CONNECTIONS))
            assert set(await asyncio.gather(*idle)) == {b""}
        assert (await ask(server)).endswith(b"up 1\n")


@asynchronous
async def test_a_busy_port_is_a_warning_and_is_taken_when_it_comes_free(monkeypatch, caplog):
    monkeypatch.setattr(scrapes, "RETRY_AFTER_S", 0.01)
    with socket.create_server(("127.0.0.1", 0)) as other:
        async with started(other.getsockname()[1]) as server:
            await until(lambda: "Address already in use" in caplog.text)
            other.close()
            assert (await ask(server)).endswith(b"up 1\n")
    assert caplog.text.count("no metrics") == 1
