"""Probes go out in rounds, so that none counts as unanswered while it or its answer is queued.

Each switch's link sends a marker after a round's probes, which the switch sends straight back.
The marker passes through the same queues, so when it returns the probes have left, and every
answer that had reached the switch has been read. Only then is the round judged, and the next begun.
"""


class Rounds:
    def __init__(self) -> None:
        self.switches: set[int] = set()
        """Those whose links send markers. Without one, as in a replay, nothing is ever queued."""
        self.awaited: set[int] = set()
        """The switches from which this round's marker has yet to return."""
        self.intact = True
        """No packet of this round is known to have been lost by us or by a switch."""

    def begin(self) -> None:
        self.awaited = set(self.switches)
        self.intact = True

    def end(self, switch: int, intact: bool) -> bool:
        """True if the round was waiting for this switch alone."""
        if switch not in self.awaited:
            return False
        self.awaited.remove(switch)
        self.intact &= intact
        return not self.awaited
