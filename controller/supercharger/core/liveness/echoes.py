"""What one switch's echoes say of one next hop: whether to arm it, and when a verdict stands.

The switch moves the traffic by itself, so nothing here is in a hurry. An order goes out only when
the switch has answered the last READ, so a stall of either side is never taken for a loss.
"""

import enum
from collections.abc import Callable
from statistics import median

from supercharger.config import Timers
from supercharger.config.echo import Echo
from supercharger.core.dataplane.echoes import DEAD, Kind, start_level
from supercharger.core.routing.neighbours import Health
from supercharger.core.routing.next_hops import NextHop
from supercharger.model.events import EchoReport

IDLE_S = 0.1
"""Between the controller's own echoes, for a next hop that may have no traffic."""
GREETING_S = 1.0
TRIAL_S = 0.5
TRIAL_ECHOES = 20
MAX_TRIAL_RATE = 1200
MAX_LOSS = 0.05
CONFIRM_S = 0.1
"""For this long, and two readings, late echoes can still undo a verdict unnoticed."""
MAX_LATE, LATE_WITHIN_S = 20, 10
GAP_S = 1.5
"""A longer time without an echo starts the hold-down again."""
ORDER_LOST_S = 2.0
MAX_BACKOFF_S = 600

_NEVER = float("-inf")


class State(enum.Enum):
    UNARMED = "unarmed"
    TRIAL = "trial"
    ARMED = "armed"
    DOUBTED = "doubted"
    """The switch has given its verdict, which a late echo may yet undo."""
    SILENT = "silent"


class Watch:
    def __init__(
        self, hop: NextHop, settings: Echo, timers: Timers, order: Callable[[Kind, int], None]
    ) -> None:
        """`order` sends the switch an order, with a new level or 0."""
        self._hop, self._settings, self._timers, self._order = hop, settings, timers, order
        self.state = State.UNARMED
        self.why = "no echo has come back"
        """Why it is not armed."""
        self.verdicts = self.late = 0
        self.round_trip_s: float | None = None
        self.returned_at = _NEVER
        self._since = self._due = self._sent_at = self._trial_at = _NEVER
        self._awaited = False
        self._readings = self._sent = self._setbacks = 0
        self._round_trips: list[float] = []
        self._late: list[float] = []
        self._brief = False
        self._answering_since = self._failed_at = _NEVER
        self._hold_down_s = 0.0
        self._failures = 0

    @property
    def armed(self) -> bool:
        return self.state not in (State.UNARMED, State.TRIAL)

    @property
    def rate(self) -> float:
        """The most echoes a second that the next hop will get, as far as a trial can send them."""
        return min(1100 / self._settings.interval_ms + 1 / IDLE_S, MAX_TRIAL_RATE)

    def wants_trial(self, now: float) -> bool:
        answers = now - self.returned_at < GAP_S
        return self.state is State.UNARMED and answers and now >= self._trial_at

    def enter(self, state: State, now: float) -> None:
        self.state, self._since, self._due = state, now, _NEVER
        self._readings = 0
        if state is State.TRIAL:
            self._sent, self._round_trips, self._sent_at = 0, [], now

    def reconnected(self, still_armed: bool, now: float) -> None:
        self._awaited = False
        if still_armed != self.armed or self.state is State.TRIAL:
            self.enter(State.ARMED if still_armed else State.UNARMED, now)

    # Time

    def tick(self, idle_s: float, now: float) -> None:
        if self.state is State.SILENT and self._has_begun_anew():
            self.why = "no echo has come back"
            self.enter(State.UNARMED, now)
        if now < self._due or (self._awaited and now - self._sent_at < ORDER_LOST_S):
            return
        level = 0
        if self.state is State.UNARMED:
            self._order(Kind.PROBE, 0)
            self._due, level = now + max(GREETING_S, idle_s), start_level(self._settings)
        elif self.state is State.TRIAL:
            self._send_burst(now)
            level = start_level(self._settings)
        elif self.state is State.ARMED:
            self._order(Kind.TICK, 0)
            self._due = now + max(idle_s, self._settings.interval_ms / 1000)
        else:
            self._order(Kind.PROBE, 0)
            self._due = now + (min(idle_s, GAP_S / 2) if self.state is State.SILENT else 0)
        self._order(Kind.READ, level)
        self._awaited, self._sent_at = True, now

    def _has_begun_anew(self) -> bool:
        """A peer that has failed and served its hold-down need not be the one that echoed."""
        peer = self._hop.speaker
        return peer is not None and peer.failures > self._failures and peer.health is Health.UP

    @property
    def _trial_size(self) -> int:
        return max(TRIAL_ECHOES, round(self.rate * TRIAL_S))

    def _send_burst(self, now: float) -> None:
        """At the full rate, which is how a limit on it shows."""
        owed = min(round((now - self._since) * self.rate), self._trial_size) - self._sent
        for _ in range(min(owed, int(self.rate * IDLE_S) + 1)):
            self._order(Kind.PROBE, 0)
            self._sent += 1

    # Reports

    def report(self, report: EchoReport, now: float) -> None:
        if report.kind == Kind.RETURNED:
            self._returned(report.round_trip_s, now)
        elif report.kind == Kind.TICK and self.armed:
            if self.state is not State.ARMED:
                self._was_late(now)
            if self.armed:
                self._doubt(now)
        elif report.kind == Kind.READ and self._awaited:
            self._awaited = False
            self._read(report.level == DEAD, now)

    def _doubt(self, now: float) -> None:
        self._brief = False
        self._failures = self._hop.speaker.failures if self._hop.speaker else 0
        self.enter(State.DOUBTED, now)

    def _read(self, dead: bool, now: float) -> None:
        # A reading that was ordered in an earlier state says nothing of this one.
        if self._sent_at < self._since:
            return
        if self.state is State.TRIAL and self._sent == self._trial_size:
            self._readings += 1
            if self._readings > 2:
                self._end_trial(now)
        elif self.state is State.ARMED:
            if dead:
                self._doubt(now)
            elif now - self._since > MAX_BACKOFF_S:
                self._setbacks = 0
        elif self.armed and not dead:
            self._was_late(now)
        elif self.state is State.DOUBTED:
            self._readings += 1
            if self._readings > 1 and self._sent_at - self._since >= CONFIRM_S:
                self._confirm(now)

    def _end_trial(self, now: float) -> None:
        lost, limit_s = self._sent - len(self._round_trips), self._settings.detection_s / 2
        if lost > self._sent * MAX_LOSS:
            why = f"{lost} of {self._sent} echoes did not come back; it may limit their rate"
            self._set_back(why, now)
            return
        self.round_trip_s = took_s = median(self._round_trips)
        if took_s > limit_s:
            why = f"echoes take {took_s * 1000:.1f} ms, and may take {limit_s * 1000:g}"
            self._set_back(why, now)
        else:
            self.enter(State.ARMED, now)

    def _set_back(self, why: str, now: float) -> None:
        self.why, self._trial_at = why, now + min(2**self._setbacks, MAX_BACKOFF_S)
        self._setbacks = min(self._setbacks + 1, 10)
        self.enter(State.UNARMED, now)

    def _was_late(self, now: float) -> None:
        """The echoes behind the last verdict were held up, and not lost."""
        self.late += 1
        self._late = [at for at in self._late if now - at < LATE_WITHIN_S] + [now]
        if len(self._late) < MAX_LATE:
            self.enter(State.ARMED, now)
        else:
            self._late = []
            self._set_back("its echoes are often late", now)

    def _confirm(self, now: float) -> None:
        last_s = 0 if self._brief else self._hold_down_s
        self._hold_down_s = self._timers.next_hold_down_s(last_s, now - self._failed_at)
        self._failed_at = now
        self._answering_since = now
        self.verdicts += 1
        self.enter(State.SILENT, now)

    def _returned(self, round_trip_s: float, now: float) -> None:
        if now - self.returned_at > GAP_S or self.returned_at < self._since:
            self._answering_since = now
        self.returned_at = now
        if self.state is State.TRIAL and len(self._round_trips) < self._sent:
            self._round_trips.append(round_trip_s)
        elif self.state is State.DOUBTED:
            self._brief = True
        elif self.state is State.SILENT:
            # If the other of two switches has heard it all along, the fault was not its own.
            wait_s = self._hold_down_s if self._hop.silent else min(self._hold_down_s, GAP_S)
            if now - self._answering_since >= wait_s:
                self._clear(now)

    def _clear(self, now: float) -> None:
        if self._brief:
            self._set_back("it has lost echoes while it answered others", now)
        else:
            self.enter(State.UNARMED, now)


def judge(hop: NextHop, watches: list[Watch], now: float) -> bool:
    """Set the next hop's health by the switches that we can reach. True if it has changed."""
    if not watches:
        return False
    hop.doubted = any(watch.state is State.DOUBTED for watch in watches)
    others = [watch for watch in watches if watch.state is not State.SILENT]
    heard = any(watch.armed or now - watch.returned_at < GAP_S for watch in others)
    silent = len(others) < len(watches) and not heard
    if silent == hop.silent:
        return False
    if silent and hop.health is not Health.DOWN:
        hop.seen_by("echo")
    hop.silent = silent
    return True


def forgive(hop: NextHop) -> bool:
    """It is no longer watched. True if that changes its health."""
    was_silent, hop.silent, hop.doubted = hop.silent, False, False
    return was_silent
