"""Runs an application on live switches, and records every message to and from them."""

import asyncio
import time
from collections.abc import Sequence
from typing import NamedTuple

from supercharger_lab.reactive.applications import ARP, FLOOD, Forwarder, PacketIn, PacketOut, Rule
from supercharger_lab.reactive.session import Session
from supercharger_lab.reactive.wiring import Wiring

KINDS = ("packet_in", "packet_out", "write", "write_reply")


class Record(NamedTuple):
    kind: str
    switch: int
    about: str
    at: float = 0
    """By the monotonic clock."""


class Controller:
    def __init__(self, wiring: Wiring, sessions: Sequence[Session]) -> None:
        self._forwarder: Forwarder | None = None
        self._wiring = wiring
        self._sessions = sessions
        self._inbox: asyncio.Queue[PacketIn] = asyncio.Queue()
        self._busy = False
        self._copies_under_way = 0
        self.records: list[Record] = []

    def start_afresh(self, forwarder: Forwarder) -> None:
        self._forwarder = forwarder
        self.records = []

    @property
    def idle(self) -> bool:
        """Whether every packet-in is answered and every copy of a flood has come back."""
        return not self._busy and self._inbox.empty() and self._copies_under_way <= 0

    async def listen(self, session: Session) -> None:
        while True:
            packet = await session.packet_in()
            self._record("packet_in", packet.switch, _name(packet.frame))
            if _is_broadcast(packet.frame) and packet.port in self._internal(packet.switch):
                self._copies_under_way -= 1
            self._inbox.put_nowait(packet)

    async def answer(self) -> None:
        """One packet at a time, so that its rules are in force before the next one is steered."""
        while True:
            packet = await self._inbox.get()
            self._busy = True
            answer = self._forwarder.packet_in(packet) if self._forwarder else []
            for out in answer:
                if isinstance(out, PacketOut):
                    await self._send(out)
            await asyncio.gather(*(self._write(r) for r in answer if isinstance(r, Rule)))
            self._busy = False

    async def _send(self, out: PacketOut) -> None:
        where = "flood" if out.port == FLOOD else f"port {out.port}"
        self._record("packet_out", out.switch, f"{_name(out.frame)}, {where}")
        if out.port == FLOOD and _is_broadcast(out.frame):
            self._copies_under_way += len(self._internal(out.switch) - {out.arrived_on})
        await self._sessions[out.switch].packet_out(out)

    async def _write(self, rule: Rule) -> None:
        frames = "any" if rule.ether_type is None else "ARP" if rule.ether_type == ARP else "IP"
        about = f"{frames}, port {rule.port}"
        self._record("write", rule.switch, about)
        await self._sessions[rule.switch].install(rule)
        self._record("write_reply", rule.switch, about)

    def _record(self, kind: str, switch: int, about: str) -> None:
        self.records.append(Record(kind, switch, about, time.monotonic()))

    def _internal(self, switch: int) -> set[int]:
        return set(self._wiring.neighbours[switch])


def _is_broadcast(frame: bytes) -> bool:
    return frame.startswith(b"\xff" * 6)


def _name(frame: bytes) -> str:
    if int.from_bytes(frame[12:14]) != ARP:
        return "IP"
    return "ARP request" if int.from_bytes(frame[20:22]) == 1 else "ARP reply"
