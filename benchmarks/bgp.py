"""How fast each BGP speaker takes in and sends out a table, and how long it holds up the loop.

The neighbour is a thread that only copies bytes, over loopback. Every UPDATE has five prefixes and
attributes of its own, so no cache helps.
"""

import argparse
import asyncio
import gc
import itertools
import socket
import time

from supercharger.bgp.builtin import BuiltinSpeaker
from supercharger.bgp.exabgp.speaker import ExaBgpSpeaker
from supercharger.bgp.interface import Local, Remote
from supercharger.bgp.wire import messages
from supercharger.bgp.wire.updates import END_OF_RIB, UpdateEncoder
from supercharger.model.addresses import format_address, make_prefix, parse_address
from supercharger.model.events import BgpEvent, EndOfRib, SessionUp, Update
from supercharger.model.routes import Attributes

LOCAL = Local(64496, parse_address("127.0.0.2"), port=0)
PEER, PEER_ASN = parse_address("127.0.0.3"), 64500
PER_UPDATE = 5
PER_SEND = 100
UPDATES_FOR_EXABGP = 10_000


def generate(prefixes: int) -> list[Update]:
    return [
        Update(
            PEER,
            Attributes(PEER, (PEER_ASN, 64501, 64502, 65536 + first), communities=(1, 2, 3)),
            tuple(make_prefix((1 << 24) + (first + n << 8), 24) for n in range(PER_UPDATE)),
        )
        for first in range(0, prefixes, PER_UPDATE)
    ]


def play_neighbour(server: socket.socket, table: bytes) -> None:
    """Send the table, and then read until as much has come back."""
    with server.accept()[0] as line:
        line.sendall(messages.Open(PEER_ASN, 0, PEER).encode() + messages.frame(messages.KEEPALIVE))
        line.sendall(table)
        tail = b""
        while not tail.endswith(END_OF_RIB):
            data = line.recv(1 << 20)
            if not data:
                raise ConnectionError("the speaker closed the session")
            tail = tail[-len(END_OF_RIB) :] + data


async def measure(
    kind: type[BuiltinSpeaker | ExaBgpSpeaker], updates: list[Update], table: bytes
) -> str:
    received = 0
    loaded = False
    up_at = 0.0

    def count(event: BgpEvent) -> None:
        nonlocal received, loaded, up_at
        if isinstance(event, SessionUp):
            up_at = time.perf_counter()
        if isinstance(event, Update):
            received += len(event.announced)
        loaded |= isinstance(event, EndOfRib)

    with socket.create_server((format_address(PEER), 0)) as server:
        server.settimeout(60)
        speaker = kind(LOCAL, [Remote(PEER, PEER_ASN, server.getsockname()[1])], count)
        neighbour = asyncio.create_task(asyncio.to_thread(play_neighbour, server, table))
        running = asyncio.create_task(speaker.run())
        while not (speaker.ready(PEER) or neighbour.done()):
            await asyncio.sleep(0.001)

        turns = [time.perf_counter()]
        while not (loaded or neighbour.done()):
            await asyncio.sleep(0)
            turns.append(time.perf_counter())
        for at in range(0, len(updates), PER_SEND):
            while not (speaker.ready(PEER) or neighbour.done()):
                await asyncio.sleep(0.001)
            speaker.send(updates[at : at + PER_SEND])
        speaker.send_end_of_rib(PEER)
        await neighbour
        sending_s = time.perf_counter() - turns[-1]
        running.cancel()
        await asyncio.wait([running])

    # Turns in which the speaker had nothing to do would flatter the percentile.
    gaps = (after - before for before, after in itertools.pairwise(turns))
    busy_ms = sorted(1000 * gap for gap in gaps if gap > 0.0005) or [0.0]
    return (
        f"{kind.__name__:15}{received:10,} prefixes  "
        f"in {received / (turns[-1] - up_at):8,.0f}/s  out {received / sending_s:8,.0f}/s  "
        f"busy turn of the loop: 99% {busy_ms[len(busy_ms) * 99 // 100]:.1f} ms, "
        f"longest {busy_ms[-1]:.1f} ms"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prefixes", type=int, default=1_000_000)
    updates = generate(parser.parse_args().prefixes)
    encoder = UpdateEncoder()
    gc.freeze()  # The collector's walks over the generated table are not the speakers' doing.
    for kind, part in (BuiltinSpeaker, updates), (ExaBgpSpeaker, updates[:UPDATES_FOR_EXABGP]):
        table = b"".join(m for update in part for m in encoder.encode(update)[0]) + END_OF_RIB
        print(asyncio.run(measure(kind, part, table)))


if __name__ == "__main__":
    main()
