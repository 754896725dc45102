"""When each participant's tags have their review. One runs at a time, a slice at each turn."""

from collections.abc import Callable, Iterator, Mapping, Sequence

from supercharger.core.dataplane.entries import SHARED
from supercharger.core.exchange.loc_rib import LocRib
from supercharger.core.exchange.participant_out import ParticipantOut
from supercharger.core.exchange.tag_review import ParticipantTags
from supercharger.core.routing.neighbours import Health
from supercharger.model.addresses import Address

MIN_GAP_S = 1.0
KINDS_A_SECOND = 100_000
"""Spaces the reviews out, so that they take a few percent of the processor."""

KINDS_OF_A_SHARER = 500
"""About what the review of its own tags costs."""


class Reviews:
    def __init__(
        self,
        loc_rib: LocRib,
        outs: Mapping[Address, ParticipantOut],
        outs_with: Callable[[ParticipantTags], Sequence[ParticipantOut]],
    ) -> None:
        self._loc_rib, self._outs, self._outs_with = loc_rib, outs, outs_with
        self.due: dict[ParticipantTags, None] = {}
        self.done: dict[ParticipantTags, tuple[float, int]] = {}
        """When, and how far the journal had got."""
        self._running: Iterator[None] | None = None

    def ask(self, tags: ParticipantTags) -> None:
        self.due[tags] = None
        # One that is under way began with the old state, and clears the request when it ends.
        tags.unsettled = True

    def ask_again(self, tags: ParticipantTags) -> None:
        if tags in self.done or self._running:
            self.ask(tags)

    def tick(self, alone: int, sharing: int, now: float) -> None:
        """So many sets of tags look at every common kind, and so many leave most to shared ones."""
        kinds = len(self._loc_rib.common_kinds) * alone + KINDS_OF_A_SHARER * sharing
        gap_s = max(MIN_GAP_S, kinds / KINDS_A_SECOND)
        for tags, (at, total) in self.done.items():
            if now - at >= gap_s and (tags.unsettled or total != self._loc_rib.last_page.total):
                self.due[tags] = None

    def work(self, may_begin: bool, now: float) -> bool:
        if self._running is None:
            if not (self.due and may_begin):
                return False
            self._running = self._review(next(iter(self.due)), now)
        if next(self._running, self) is self:
            self._running = None
        return True

    def _review(self, tags: ParticipantTags, now: float) -> Iterator[None]:
        total, outs = self._loc_rib.last_page.total, self._outs_with(tags)
        # Anyone may still have a shared tag from an earlier controller.
        holders = self._outs.values() if tags.number == SHARED else outs
        caught_up_at = min(now if out.caught_up else out.caught_up_at for out in holders)
        listening = any(out.neighbour.health is not Health.DOWN for out in outs)
        yield from tags.review(tags.kinds(self._loc_rib) if listening else [], caught_up_at, now)
        self.done[tags] = now, total
        del self.due[tags]
