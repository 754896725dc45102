"""Decides when a standby controller takes over."""

from supercharger.config.standby import Standby
from supercharger.model.addresses import Address

UNHEARD_PEER_S = 10
"""A primary that we have never heard from gets this long, so that two cannot take turns fast."""

RECONNECT_S = 3
"""After a switch's restart, a live primary gets this long to claim it again."""

HEAD_START_S = 1
"""If both start at once, the lower address goes first."""


class Election:
    def __init__(self, settings: Standby, address: Address, now: float) -> None:
        self.timeout_s = settings.timeout_ms / 1000
        self._first = address < settings.partner
        self._asked_at = now
        self._silent_from = now + UNHEARD_PEER_S
        self._peer_role: str | None = None
        self._vacant_since: float | None = None

    def heard(self, role: str, now: float) -> None:
        self._peer_role, self._silent_from = role, now

    def reason(
        self, vacant: bool, abandoned: bool, link_proven_at: float, now: float
    ) -> str | None:
        """Why we should take over now, if we should.

        `vacant`: no switch that we reach has a primary. `abandoned`: we saw the primary leave.
        `link_proven_at`: when our own link was last known to work.
        """
        if now - self._asked_at > self.timeout_s / 2:
            # It was we who stood still: heartbeats may be waiting to be read.
            self._silent_from = max(self._silent_from, now)
        self._asked_at = now
        if not vacant:
            self._vacant_since = None
        elif self._vacant_since is None:
            self._vacant_since = now
        silent = now - self._silent_from >= self.timeout_s
        if vacant and abandoned:
            return "the primary has left the switch"
        if self._vacant_since is not None:
            wait_s = 0 if self._first else HEAD_START_S
            if self._peer_role == "primary":
                wait_s = RECONNECT_S
            if now - self._vacant_since >= wait_s:
                return "the switch has no primary"
        # Silence may as well be our own link's fault.
        if silent and link_proven_at >= self._silent_from + self.timeout_s / 2:
            return "the primary has fallen silent"
        return None
