"""The packets to and from one switch, and the markers that end the rounds of ARP probes."""

import asyncio
import secrets
import time
from collections import deque
from collections.abc import Callable
from typing import Protocol

from supercharger.core.dataplane.echoes import ORDER_PORT
from supercharger.core.echo.feature import Echoes
from supercharger.core.l2.rate_limit import ArpLimit
from supercharger.core.liveness.next_hops import NextHopLiveness
from supercharger.core.outputs import ArpRequest, EchoOrder
from supercharger.core.routing.site import Site
from supercharger.model.events import ArpSeen
from supercharger.switch import packet_io
from supercharger.switch.client import Client
from supercharger.switch.codec import Codec

MAX_QUEUED_PACKETS = 2000

MARKER_LOST_AFTER_S = 2.0
"""The round then counts for nothing, since its probes may have been lost too."""


class Listener(Protocol):
    site: Site
    segment: NextHopLiveness
    echoes: Echoes

    def arp(self, seen: ArpSeen, now: float) -> None: ...


class Packets:
    def __init__(self, listener: Listener, switch: int, changed: Callable[[], None]) -> None:
        self._site, self._liveness, self._arp = listener.site, listener.segment, listener.arp
        self._rounds = self._liveness.rounds
        self._echoes = listener.echoes
        self._switch = switch
        self._changed = changed
        self._limit = ArpLimit(self._site.adjacencies, self._site.outbox, self._liveness.awaits)
        self._queue: deque[ArpRequest | EchoOrder] = deque()
        self._due = asyncio.Event()
        self._dropped = False
        self._marker: bytes | None = None
        """The one that is on its way."""
        self._marked_at = 0.0

    def open(self) -> None:
        self._rounds.switches.add(self._switch)

    def close(self) -> None:
        self._rounds.switches.discard(self._switch)
        self._queue.clear()
        self._end_round(intact=False)

    def add(self, request: ArpRequest | EchoOrder) -> None:
        if len(self._queue) < MAX_QUEUED_PACKETS:
            self._queue.append(request)
            self._due.set()
        else:
            self._dropped = True

    def refused(self) -> None:
        """The switch did not send one. If it was a probe, the lack of an answer says nothing."""
        self._dropped = True

    def wake(self) -> None:
        if self._marker_due or self._marker_lost:
            self._due.set()

    @property
    def _marker_due(self) -> bool:
        return self._marker is None and self._switch in self._rounds.awaited

    @property
    def _marker_lost(self) -> bool:
        return self._marker is not None and time.monotonic() - self._marked_at > MARKER_LOST_AFTER_S

    def frame(self, request: ArpRequest | EchoOrder) -> bytes:
        segments = self._site.segments
        if segments and isinstance(request, ArpRequest):
            return packet_io.on_vlan(packet_io.encode(request), segments.vlan_for(request.target))
        return packet_io.encode(request)

    async def send_all(self, client: Client, codec: Codec) -> None:
        while True:
            await self._due.wait()
            self._due.clear()
            while self._queue:
                request = self._queue.popleft()
                await client.send_packet(codec.packet_out(self.frame(request), request.port))
            if self._marker_due:
                self._marker = packet_io.marker(secrets.token_bytes(8))
                self._marked_at = time.monotonic()
                await client.send_packet(codec.packet_out(self._marker, codec.cpu_port))
            elif self._marker_lost:
                await self._give_up(client)

    async def _give_up(self, client: Client) -> None:
        self._site.outbox.warn_rarely(
            f"marker {self._switch}",
            f"switch {self._site.config.switches[self._switch].grpc} is slow to return our "
            "packets, or loses them. Meanwhile unanswered ARP probes count for nothing.",
            time.monotonic(),
        )
        self._end_round(intact=False)
        self._changed()
        # A stream can outlive its switch, and only a call has a time limit.
        await client.loaded_pipeline()

    def _end_round(self, intact: bool) -> None:
        intact, self._dropped, self._marker = intact and not self._dropped, False, None
        self._liveness.marker_back(self._switch, intact, time.monotonic())

    def receive(self, frame: bytes, port: int, now: float) -> None:
        on_link = self._site.segments and port != ORDER_PORT
        frame, vlan = packet_io.off_vlan(frame) if on_link else (frame, 0)
        if self._marker and frame.startswith(self._marker):
            self._end_round(intact=True)
        elif port == ORDER_PORT:
            self._echoes.report(self._switch, packet_io.decode_report(frame), now)
        elif seen := packet_io.decode(frame, port):
            if not self._limit.admits(seen, now):
                return
            self._arp(seen._replace(vlan=vlan) if vlan else seen, now)
        elif self._site.config.learns_stations and self._site.arp.learning.admits(port, now):
            self._liveness.heard(int.from_bytes(frame[6:12]), port, now)
        else:
            return
        self._changed()
