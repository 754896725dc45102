"""What a speaker can tell an operator about one session."""

import time
from collections import deque
from typing import TypedDict

KEPT_ERRORS = 10


class ErrorRow(TypedDict):
    at: float
    """Unix time, of the last of its `times` in a row."""
    error: str
    times: int


class Negotiated(TypedDict):
    """An established session. The messages are counted from its beginning."""

    router_id: str
    opened_by: str
    families: list[str]
    hold_time_s: int
    keepalive_s: float
    offered_hold_time_s: int
    restart_time_s: int
    capabilities: list[str]
    received: dict[str, int]
    sent: dict[str, int]


class SessionStatus(TypedDict):
    since_s: float
    """How long it has been established, or not been."""
    established: int
    shut: bool
    idle_s: float | None
    """How much longer we keep it down, unless it is shut."""
    last_attempt: str | None
    """Why it is not coming up."""
    errors: list[ErrorRow]
    negotiated: Negotiated | None


class History:
    """It outlives a change of the neighbour's settings."""

    def __init__(self) -> None:
        self.errors: deque[ErrorRow] = deque(maxlen=KEPT_ERRORS)
        self.established = 0
        self.changed_at = time.monotonic()

    def began(self) -> None:
        self.established += 1
        self.changed_at = time.monotonic()

    def ended(self, reason: str) -> None:
        self.changed_at = time.monotonic()
        self.failed(reason)

    def failed(self, reason: str) -> None:
        again = self.errors and self.errors[-1]["error"] == reason
        times = self.errors.pop()["times"] + 1 if again else 1
        self.errors.append({"at": round(time.time(), 3), "error": reason, "times": times})
