"""Receives NetFlow v5, NetFlow v9, IPFIX and sFlow v5 over UDP from the configured exporters."""

import asyncio
import socket
import sys
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator

from supercharger.errors import RunError
from supercharger.flows.decoding import Decoder, Flow
from supercharger.model.addresses import (
    Address,
    Family,
    family_of,
    format_address,
    parse_address,
)

_SLICE = 0.0005
_BATCH = 128
_RECEIVE_BUFFER = 4 << 20
_LARGEST_DATAGRAM = 0xFFFF
_SO_RXQ_OVFL = 40


class Collector:
    """Tells `listener` the exporter and its flows, as (destination, bytes before sampling).

    The only queue is the kernel's, so a flood costs flows and never memory.
    """

    def __init__(
        self,
        address: Address,
        port: int,
        exporters: Collection[Address],
        listener: Callable[[Address, list[Flow]], None],
        families: Collection[Family] = (Family.IPV4,),
    ) -> None:
        """Flows to destinations outside `families` are counted and skipped."""
        self.counts: Counter[str] = Counter()
        self.port = port
        """Once `listening` is set, the port in use, even if 0 was asked for."""
        self.listening = asyncio.Event()
        self._address = address
        self._listener = listener
        self._dropped: dict[int, int] = {}
        """By address family of the socket."""
        self._decoders = {exporter: Decoder(self.counts, families) for exporter in exporters}

    async def run(self, address: Address | None = None) -> None:
        """Collect until cancelled. Raises RunError if the port cannot be had.

        Run it a second time with another `address` to listen there too.
        """
        with self._bind(self._address if address is None else address) as receiver:
            self.port = receiver.getsockname()[1]
            self.listening.set()
            while True:
                await _readable(receiver)
                pause_at = time.perf_counter() + _SLICE
                for _ in self._steps(receiver):
                    if time.perf_counter() >= pause_at:
                        # A real pause, so that a flood leaves most of the core to routing.
                        await asyncio.sleep(_SLICE)
                        pause_at = time.perf_counter() + _SLICE

    def _bind(self, address: Address) -> socket.socket:
        host = format_address(address)
        receiver = socket.socket(family_of(address).socket_family, socket.SOCK_DGRAM)
        try:
            receiver.setblocking(False)
            receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
            if sys.platform == "linux":
                receiver.setsockopt(socket.SOL_SOCKET, _SO_RXQ_OVFL, 1)
            receiver.bind((host, self.port))
        except OSError as error:
            receiver.close()
            raise RunError(
                f"cannot collect flows on {host}, UDP port {self.port}: {error.strerror}"
            ) from None
        return receiver

    def _steps(self, receiver: socket.socket) -> Iterator[None]:
        """Work through what has arrived, in steps that are each short whatever it holds."""
        while True:
            try:
                datagram, extras, _, source = receiver.recvmsg(
                    _LARGEST_DATAGRAM, socket.CMSG_SPACE(4)
                )
            except BlockingIOError:
                return
            for _, _, dropped in extras:
                self._dropped[receiver.family] = int.from_bytes(dropped, sys.byteorder)
                self.counts["datagrams_dropped"] = sum(self._dropped.values())
            exporter = parse_address(source[0].removeprefix("::ffff:").partition("%")[0])
            if decoder := self._decoders.get(exporter):
                self.counts["datagrams"] += 1
                yield from self._deliver(exporter, decoder.decode(datagram, source[1]))
            else:
                self.counts["datagrams_from_strangers"] += 1
            yield

    def _deliver(self, exporter: Address, decoded: Iterator[Flow | None]) -> Iterator[None]:
        flows: list[Flow] = []
        for flow in decoded:
            if flow:
                flows.append(flow)
                if len(flows) == _BATCH:
                    self._listener(exporter, flows)
                    flows = []
            yield
        if flows:
            self._listener(exporter, flows)


async def _readable(receiver: socket.socket) -> None:
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(receiver, ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_reader(receiver)
