"""A speaker under test on loopback, with neighbours that do as the test says."""

import asyncio
import contextlib
import dataclasses
import socket
import struct

from supercharger.bgp.interface import Local, Remote
from supercharger.model.addresses import format_address, parse_address
from supercharger.model.events import SessionUp
from tests.bgp import wire
from tests.waiting import until

OUR_ASN, THEIR_ASN = 64496, 64500
OUR_ADDRESS = parse_address("127.79.0.2")


def free_port(address=OUR_ADDRESS):
    with socket.create_server((format_address(address), 0)) as server:
        return server.getsockname()[1]


def guard(sock, password=None, ttl=64, lowest_ttl=0):
    """TCP MD5 and TTL security at the neighbour's end, written out from Linux's headers."""
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, ttl)
    sock.setsockopt(socket.IPPROTO_IP, 21, lowest_ttl)
    if password:
        key = password.encode()
        address = struct.pack("HH", socket.AF_INET, 0) + OUR_ADDRESS.to_bytes(4)
        option = address.ljust(130, b"\0") + struct.pack("=HI", len(key), 0) + key.ljust(80, b"\0")
        sock.setsockopt(socket.IPPROTO_TCP, 14, option)


class Line:
    """The neighbour's end of one connection."""

    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer

    def send(self, kind, body=b""):
        self.writer.write(wire.message(kind, body))

    async def read(self):
        header = await self.reader.readexactly(19)
        assert header[:16] == b"\xff" * 16
        return header[18], await self.reader.readexactly(int.from_bytes(header[16:18]) - 19)

    async def expect(self, kind):
        """The next message's body. Keepalives come at any time, and are skipped."""
        while (message := await self.read())[0] != kind:
            assert message[0] == wire.KEEPALIVE, message
        return message[1]

    async def notification(self):
        return tuple((await self.expect(wire.NOTIFICATION))[:2])

    def reset(self):
        linger = struct.pack("ii", 1, 0)
        self.writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        self.writer.transport.abort()


class Neighbour:
    def __init__(self, address, asn):
        self.address, self.asn = address, asn
        self.router_id = address + 0x100
        self.calls = asyncio.Queue()
        self.events = []
        self.lines = []
        self._read = 0

    def answer(self, reader, writer):
        self.lines.append(Line(reader, writer))
        self.calls.put_nowait(self.lines[-1])

    async def dial(self, port, password=None, ttl=64):
        with socket.socket() as sock:
            sock.setblocking(False)
            guard(sock, password, ttl)
            sock.bind((format_address(self.address), 0))
            await asyncio.get_running_loop().sock_connect(sock, (format_address(OUR_ADDRESS), port))
            self.lines.append(Line(*await asyncio.open_connection(sock=sock.dup())))
        return self.lines[-1]

    async def establish(self, line=None, **options):
        line = line or await self.calls.get()
        line.their_open = await line.expect(wire.OPEN)
        line.send(wire.OPEN, wire.open_body(self.asn, self.router_id, **options))
        await line.expect(wire.KEEPALIVE)
        line.send(wire.KEEPALIVE)
        line.up = await self.event()
        assert type(line.up) is SessionUp and line.up[:2] == (self.address, self.router_id)
        return line

    async def event(self, kind=object):
        """The next event of that kind that the speaker reports about this neighbour."""
        while True:
            await until(lambda: self._read < len(self.events))
            self._read += 1
            if isinstance(event := self.events[self._read - 1], kind):
                return event


@contextlib.asynccontextmanager
async def neighbours(count=1, asn=THEIR_ASN):
    """Gives the neighbours, listening, and the `Remote` of each."""
    async with contextlib.AsyncExitStack() as stack:
        made, remotes = [], []
        for number in range(count):
            neighbour = Neighbour(parse_address("127.79.1.1") + number, asn)
            host = format_address(neighbour.address)
            server = await asyncio.start_server(neighbour.answer, host, 0)
            stack.callback(server.close)
            stack.callback(lambda n=neighbour: [line.writer.close() for line in n.lines])
            neighbour.socket = server.sockets[0]
            neighbour.remote = Remote(neighbour.address, asn, neighbour.socket.getsockname()[1])
            made.append(neighbour)
            remotes.append(neighbour.remote)
        yield made, remotes


@contextlib.asynccontextmanager
async def running(
    speaker_class,
    count=1,
    asn=THEIR_ASN,
    port=0,
    our_asn=OUR_ASN,
    react=None,
    preserved=lambda: False,
    **settings,
):
    """Gives the speaker, and then each of its neighbours, whose `Remote` has the settings."""

    def listener(event):
        by_address[event.neighbour].events.append(event)
        if react:
            react(speaker, event)

    async with contextlib.AsyncExitStack() as stack:
        made, remotes = await stack.enter_async_context(neighbours(count, asn))
        by_address = {neighbour.address: neighbour for neighbour in made}
        remotes = [dataclasses.replace(remote, **settings) for remote in remotes]
        speaker = speaker_class(Local(our_asn, OUR_ADDRESS, port, preserved), remotes, listener)
        speaker.task = asyncio.create_task(speaker.run())
        try:
            yield speaker, *made
        finally:
            for line in (line for neighbour in made for line in neighbour.lines):
                line.writer.close()
            speaker.task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await speaker.task
