"""One session's state machine (RFC 5880, section 6.8), with no clock and no socket.

Times are seconds on any steady clock. Intervals are microseconds, as on the wire.
"""

from math import inf
from random import Random
from typing import NamedTuple

from supercharger.bfd.packet import Diagnostic, Packet, State
from supercharger.model.events import BfdState

_SECOND = 1_000_000
_LATE = 1.25
"""After this many of its intervals, a neighbour's packet is missing and not merely delayed."""
_EXCUSES = 3
"""How often our own stalls may prolong one silence, so that a dead neighbour is still found."""
_PAUSE_MULTIPLIER = 50
"""A long pause is asked for as many short intervals, which more routers accept than a long one."""
_LISTEN = 2.0


class Timers(NamedTuple):
    interval: int
    multiplier: int
    pause_s: int = 0
    """How long the neighbour is asked to wait for our successor."""


class Session:
    """Methods that return a `BfdState` return what the controller should be told."""

    def __init__(self, discriminator: int, timers: Timers, random: Random) -> None:
        self.discriminator = discriminator
        self.timers = timers
        """May be replaced at any time: the change is negotiated."""
        self.state = State.DOWN
        self.overdue_at = inf
        """When the neighbour's next packet should have come."""
        self._random = random
        self._diagnostic = Diagnostic.NONE
        self._remote = Packet(State.DOWN, 0, 1, 0, 0, 0, 1)

        self._polling = False
        self._owes_final = False
        # What we advertise, and what is in force. They differ only during a poll.
        self._min_tx = self._used_tx = max(timers.interval, _SECOND)
        self._min_rx = self._used_rx = timers.interval

        self._has_news = True
        self._sent_at = -inf
        self._jitter = 1.0
        self._guilty_until = -inf
        self._quiet_at = self._expires_at = inf
        self._excuses = 0
        self._listens_until = -inf

    def listen_first(self, now: float) -> None:
        """Our first packet would end a paused session, so let the neighbour's come first."""
        self._listens_until = now + max(_LISTEN, 2 * self.timers.interval / _SECOND)

    def is_for_us(self, packet: Packet) -> bool:
        return packet.your_discriminator in (0, self.discriminator) or self._resumes(packet)

    def _resumes(self, packet: Packet) -> bool:
        return self._listens_until > -inf and packet.state == State.UP

    @property
    def next_timer(self) -> float:
        return min(self._quiet_at, self._expires_at, self._next_transmission)

    @property
    def _tx_interval(self) -> float:
        return max(self._used_tx, self._remote.required_min_rx) / _SECOND

    @property
    def _rx_interval(self) -> float:
        return max(self._used_rx, self._remote.desired_min_tx) / _SECOND

    @property
    def _next_transmission(self) -> float:
        if self._has_news:
            return self._listens_until
        on_demand = self._remote.demand and self.state == self._remote.state == State.UP
        if not self._remote.required_min_rx or (on_demand and not self._polling):
            return inf
        return self._sent_at + self._tx_interval * self._jitter

    def receive(self, packet: Packet, arrived: float) -> BfdState | None:
        if self.state == State.ADMIN_DOWN:
            return None
        if self._resumes(packet):
            return self._resume(packet, arrived)
        self._listens_until = -inf
        starved = arrived < self._guilty_until or self._was_silent(arrived)
        before, self._remote = self._remote.state, packet
        self._owes_final |= packet.poll
        if packet.final and self._polling:
            self._polling = False
            self._used_tx, self._used_rx = self._min_tx, self._min_rx
        elif not packet.final and not self._polling:
            # Only now can a Final not be a late answer to the poll before (section 6.8.3).
            self._advertise()

        report = None
        if packet.state == State.ADMIN_DOWN:
            if self.state != State.DOWN:
                self._enter(State.DOWN, Diagnostic.NEIGHBOUR_SIGNALLED_DOWN)
            if before != State.ADMIN_DOWN:
                report = BfdState.ADMIN_DOWN
        elif self.state == State.UP:
            if packet.state == State.DOWN:
                self._enter(State.DOWN, Diagnostic.NEIGHBOUR_SIGNALLED_DOWN)
                # A neighbour that gave up on us because we stalled has done nothing wrong.
                report = BfdState.ADMIN_DOWN if starved else BfdState.DOWN
        elif packet.state == State.DOWN:
            if self.state == State.DOWN:
                self._enter(State.INIT, self._diagnostic)
        elif packet.state == State.INIT or self.state == State.INIT:
            self._enter(State.UP, Diagnostic.NONE)
            report = BfdState.UP
        self._restart_detection(arrived)
        return report

    def _resume(self, packet: Packet, arrived: float) -> BfdState:
        """Take over our predecessor's session. The neighbour's packet holds all of its state."""
        self._listens_until = -inf
        self.discriminator, self._remote = packet.your_discriminator, packet
        self._owes_final = packet.poll
        self._enter(State.UP, Diagnostic.NONE)
        self._restart_detection(arrived)
        # The packet may have waited in the queue while the neighbour gave up on us.
        self._guilty_until = arrived + _LISTEN
        return BfdState.UP

    def _restart_detection(self, arrived: float) -> None:
        interval, multiplier = self._rx_interval, self._remote.multiplier
        self._expires_at = arrived + interval * multiplier
        # With a lower multiplier, a margin would leave no time for another session's packet.
        self.overdue_at = arrived + interval * (_LATE if multiplier > 2 else 1)
        self._quiet_at = inf
        if self.state == State.UP and multiplier > _LATE:
            self._quiet_at = arrived + interval * max(multiplier / 2, _LATE)
        self._excuses = _EXCUSES

    def expire(self, heard_until: float) -> BfdState | None:
        """Judge the silence. Every packet that arrived up to `heard_until` has been received."""
        if heard_until >= self._expires_at:
            was = self.state
            self._quiet_at = self._expires_at = inf
            self._remote = self._remote._replace(my_discriminator=0, required_min_rx=1)
            if was in (State.INIT, State.UP):
                self._enter(State.DOWN, Diagnostic.DETECTION_TIME_EXPIRED)
            return BfdState.DOWN if was == State.UP else None
        if heard_until >= self._quiet_at:
            self._quiet_at = inf
            return BfdState.QUIET
        return None

    def excuse(self, now: float, deaf_for: float) -> None:
        """We could not listen for a while: give the neighbour as long, up to one more packet."""
        until = now + min(deaf_for, self._rx_interval * _LATE)
        if deaf_for > self._rx_interval / 4 and self._excuses:
            self._excuses -= until > self._expires_at
            self._expires_at = max(self._expires_at, until)
            self._quiet_at = max(self._quiet_at, until)

    def transmit(self, now: float) -> list[Packet]:
        packets = []
        if self._owes_final:
            self._owes_final = False
            packets.append(self._packet(final=True))
        if now >= self._next_transmission:
            if self._was_silent(now):
                self._guilty_until = now + self._tx_interval * self.timers.multiplier
            self._has_news, self._sent_at, self._listens_until = False, now, -inf
            self._jitter = self._random.uniform(0.75, 0.9 if self.timers.multiplier == 1 else 1)
            packets.append(self._packet(poll=self._polling))
        return packets

    def farewell(self) -> Packet | None:
        """What to say if we had to go now, so that the neighbour does not see a failure.

        Some routers take AdminDown for one (BIRD 2.0 does), but all must let us set the time
        after which they miss us (section 6.8.4). So the session stays up, with a long one.
        """
        if self._listens_until > -inf:
            return None
        if self.state != State.UP or not self.timers.pause_s:
            diagnostic = Diagnostic.ADMINISTRATIVELY_DOWN
            slow = max(self._min_tx, _SECOND)
            return self._packet()._replace(
                state=State.ADMIN_DOWN, diagnostic=diagnostic, desired_min_tx=slow
            )
        interval = max(self._min_tx, self.timers.pause_s * _SECOND // _PAUSE_MULTIPLIER)
        return self._packet(poll=True)._replace(
            multiplier=_PAUSE_MULTIPLIER, desired_min_tx=interval
        )

    def shut_down(self) -> Packet:
        """End the session for good. The packet tells the neighbour that nothing has failed."""
        self._enter(State.ADMIN_DOWN, Diagnostic.ADMINISTRATIVELY_DOWN)
        self._quiet_at = self._expires_at = inf
        return self._packet()

    def _was_silent(self, now: float) -> bool:
        """Whether the neighbour's detection time has all but passed since we last sent."""
        return (
            self.state == State.UP
            and not self._has_news
            and self._next_transmission < inf
            and now - self._sent_at > 0.95 * self._tx_interval * self.timers.multiplier
        )

    def _enter(self, state: State, diagnostic: Diagnostic) -> None:
        self.state, self._diagnostic = state, diagnostic
        self._has_news = True
        self._polling = False
        self._guilty_until = -inf
        self._advertise()

    def _advertise(self) -> None:
        rx = self.timers.interval
        tx = rx if self.state == State.UP else max(rx, _SECOND)
        if self.state != State.UP:
            self._used_tx, self._used_rx = tx, rx
        elif (tx, rx) != (self._min_tx, self._min_rx):
            # We send no slower, and judge no faster, until the neighbour has confirmed.
            self._used_tx, self._used_rx = min(self._used_tx, tx), max(self._used_rx, rx)
            self._polling = True
        self._min_tx, self._min_rx = tx, rx

    def _packet(self, poll: bool = False, final: bool = False) -> Packet:
        return Packet(
            self.state,
            self._diagnostic,
            self.timers.multiplier,
            self.discriminator,
            self._remote.my_discriminator,
            self._min_tx,
            self._min_rx,
            poll,
            final,
        )
