"""What the engine asks of an optional part of the pipeline."""

from collections.abc import Mapping

from supercharger.core.dataplane.entries import Action, Key, Slot, Table
from supercharger.core.routing.next_hops import NextHop


class Feature:
    """A stage puts its own entries in `Tables`. It overrides the calls that matter to it."""

    def adopt(self, found: Mapping[Table, Mapping[Key, Action]], now: float) -> None:
        """Take over an earlier controller's entries. Hops, groups and tags have been adopted."""

    def steer(self) -> None:
        """A next hop's health has changed. Urgent writes made here join the failover batch."""

    def without(self, dead: NextHop) -> dict[Slot, Action | None]:
        """What `steer` would write if this hop died."""
        return {}

    def written(self, now: float) -> None:
        """A switch has answered a batch."""

    def tick(self, now: float) -> None:
        """Time has passed."""

    def work(self, limit: int, now: float) -> bool:
        """Do a millisecond or two of bulk work. False if there was none."""
        return False
