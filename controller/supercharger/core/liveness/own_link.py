"""Tells a neighbour's failure from the loss of the controller's own link.

Both look like silence. A neighbour is blamed only with proof that our link worked after it fell
quiet: a packet from another neighbour, or our own host's answer to an ARP probe that the switch
sent it. The probe goes out halfway through BFD's detection time, so the proof costs no delay.
"""

from supercharger.core.routing.neighbours import Neighbour

PROOF_WITHIN_S = 0.1


class OwnLink:
    def __init__(self) -> None:
        self.cut_off = False
        self.suspects: dict[Neighbour, tuple[float, str]] = {}
        self._quiet_at: dict[Neighbour, float] = {}
        self._unproven: set[Neighbour] = set()

    def quiet(self, neighbour: Neighbour, now: float) -> None:
        self._quiet_at[neighbour] = now
        self._unproven.add(neighbour)

    def _quiet_since(self, neighbour: Neighbour, now: float) -> float | None:
        """When it fell quiet, if that was lately enough to be this same silence."""
        bfd = neighbour.settings.bfd
        since = self._quiet_at.get(neighbour)
        if bfd is None or since is None:
            return None
        return since if now - since <= bfd.interval_ms * bfd.multiplier / 1000 * 2 else None

    def all_quiet(self, neighbours: list[Neighbour], now: float) -> bool:
        """Whether every neighbour with BFD, a router among them, has fallen quiet at once."""
        watched = [n for n in neighbours if n.bfd_up or n in self.suspects]
        return (
            len({n.name for n in watched}) > 1
            and any(n.is_router for n in watched)
            and all(self._quiet_since(n, now) is not None for n in watched)
        )

    def others_quiet(self, neighbour: Neighbour, now: float) -> bool:
        others = (n for n in self._quiet_at if n not in neighbour.channels)
        return any(self._quiet_since(other, now) is not None for other in others)

    def link_proven(self, neighbour: Neighbour, now: float) -> bool:
        return self._quiet_since(neighbour, now) is not None and neighbour not in self._unproven

    def suspect(self, neighbour: Neighbour, reason: str, now: float) -> None:
        self.suspects.setdefault(neighbour, (now, reason))

    def heard(self) -> dict[Neighbour, str]:
        """Our link works. Returns the suspects, with what they were suspected of."""
        self._unproven.clear()
        self.cut_off = False
        suspects, self.suspects = self.suspects, {}
        return {neighbour: reason for neighbour, (_, reason) in suspects.items()}

    def overdue(self, now: float) -> bool:
        return any(now - since > PROOF_WITHIN_S for since, _ in self.suspects.values())
