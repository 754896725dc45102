"""The flow collector under floods on loopback: its rate, and how long it holds the event loop."""

import asyncio
import multiprocessing
import socket
import struct
import time

from benchmarks.turns import longest_turns
from supercharger.flows.collector import Collector
from supercharger.model.addresses import parse_address

SECONDS = 3
LOOPBACK = parse_address("127.0.0.1")


def _set(number: int, body: bytes) -> bytes:
    return struct.pack("!HH", number, len(body) + 4) + body


def _template(number: int, *fields: tuple[int, int]) -> bytes:
    return b"".join(struct.pack("!HH", *pair) for pair in ((number, len(fields)), *fields))


def _version_9(*sets: bytes) -> bytes:
    return struct.pack("!H18x", 9) + b"".join(sets)


def _flows(size: int, *fields: tuple[int, int]) -> list[bytes]:
    return [_version_9(_set(0, _template(256, *fields))), _version_9(_set(256, b"\x0a" * size))]


FLOODS = {
    "v5, 30 flows a datagram": [struct.pack("!HH20x", 5, 30) + b"\x0a" * 48 * 30],
    "v9, 26 flows of 13 fields": _flows(26 * 52, (8, 4), (12, 4), *[(10, 4)] * 9, (1, 4), (2, 4)),
    "64 kB of the smallest flows": _flows(65_000, (12, 4), (1, 1)),
    "64 kB of the widest records": _flows(65_000, (12, 4), *[(1, 0)] * 255),
    "64 kB of templates": [
        _version_9(
            *(
                _set(0, b"".join(_template(256 * high + low, (1, 4)) for low in range(255)))
                for high in range(1, 32)
            )
        )
    ],
}


def _flood(port: int, datagrams: list[bytes]) -> None:
    end = time.monotonic() + SECONDS
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        while time.monotonic() < end:
            for datagram in (datagrams[0], *[datagrams[-1]] * 100):
                sender.sendto(datagram, ("127.0.0.1", port))
            time.sleep(0.002)


async def measure(datagrams: list[bytes]) -> str:
    collector = Collector(LOOPBACK, 0, [LOOPBACK], lambda exporter, flows: None)
    task = asyncio.create_task(collector.run())
    await collector.listening.wait()
    sender = multiprocessing.Process(target=_flood, args=(collector.port, datagrams))
    sender.start()
    end = time.monotonic() + SECONDS
    await asyncio.sleep(SECONDS / 2)
    rate = collector.counts["flows"] / (SECONDS / 2)
    turns = await longest_turns(lambda: time.monotonic() > end)
    task.cancel()
    sender.join()
    return f"{rate:9,.0f} flows a second, in {turns}"


if __name__ == "__main__":
    for name, flood in FLOODS.items():
        print(f"{name:30}{asyncio.run(measure(flood))}")
