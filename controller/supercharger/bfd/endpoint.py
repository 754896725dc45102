"""All sessions of one address: bytes and times in, bytes and events out."""

from collections.abc import Callable, Mapping
from math import inf
from random import Random

from supercharger.bfd.packet import TTL, Packet, decode, encode
from supercharger.bfd.session import Session, Timers
from supercharger.model.addresses import Address
from supercharger.model.events import BfdEvent, BfdState

FAREWELLS = 3
"""Copies of a last packet: nothing will be sent again if it is lost."""


class Endpoint:
    def __init__(
        self,
        send: Callable[[Address, bytes], None],
        report: Callable[[BfdEvent], None],
        random: Random,
    ) -> None:
        self._send = send
        self._report = report
        self._random = random
        self._sessions: dict[Address, Session] = {}
        self._last_arrival = -inf

    @property
    def next_timer(self) -> float:
        return min((session.next_timer for session in self._sessions.values()), default=inf)

    def configure(self, wanted: Mapping[Address, Timers], now: float = 0) -> None:
        for neighbour in self._sessions.keys() - wanted.keys():
            self._say_last(neighbour, self._sessions.pop(neighbour).shut_down())
        for neighbour, timers in wanted.items():
            if neighbour in self._sessions:
                self._sessions[neighbour].timers = timers
            else:
                self._sessions[neighbour] = Session(self._new_discriminator(), timers, self._random)
                if timers.pause_s:
                    self._sessions[neighbour].listen_first(now)

    def farewell(self, neighbour: Address) -> Packet | None:
        session = self._sessions.get(neighbour)
        return session.farewell() if session else None

    def leave(self) -> None:
        """Pause every session for our successor."""
        while self._sessions:
            neighbour, session = self._sessions.popitem()
            if packet := session.farewell():
                self._say_last(neighbour, packet)

    def _say_last(self, neighbour: Address, packet: Packet) -> None:
        for _ in range(FAREWELLS):
            self._send(neighbour, encode(packet))

    def receive(self, source: Address, ttl: int, data: bytes, arrived: float, now: float) -> None:
        session = self._sessions.get(source)
        if session is None or ttl != TTL:
            return
        packet = decode(data)
        if packet is None or not session.is_for_us(packet):
            return
        self._last_arrival = max(self._last_arrival, arrived)
        if state := session.receive(packet, arrived):
            self._report(BfdEvent(source, state, witnessed=state is BfdState.DOWN))
        self._transmit(source, session, now)

    def excuse(self, now: float, deaf_for: float) -> None:
        for session in self._sessions.values():
            session.excuse(now, deaf_for)

    def advance(self, now: float, heard_until: float) -> None:
        """Run the timers. Silence counts only up to `heard_until`: later packets may be unread."""
        for neighbour, session in self._sessions.items():
            if state := session.expire(heard_until):
                witnessed = state is BfdState.DOWN and self._last_arrival > session.overdue_at
                self._report(BfdEvent(neighbour, state, witnessed))
            self._transmit(neighbour, session, now)

    def _transmit(self, neighbour: Address, session: Session, now: float) -> None:
        for packet in session.transmit(now):
            self._send(neighbour, encode(packet))

    def _new_discriminator(self) -> int:
        taken = {session.discriminator for session in self._sessions.values()}
        while (discriminator := self._random.randrange(1, 1 << 32)) in taken:
            pass
        return discriminator
