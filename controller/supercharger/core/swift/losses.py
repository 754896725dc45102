"""What a peer has lost behind a link, and whether it has got that back."""

from dataclasses import dataclass

from supercharger.core.routing.as_links import Link
from supercharger.core.routing.neighbours import Neighbour

SOME = 0.1
"""This share of a link's prefixes is more than the ordinary coming and going of routes."""


def prefixes_on(peer: Neighbour, link: Link) -> int:
    return peer.session.crossings.prefixes_on(link) if peer.session else 0


@dataclass(slots=True)
class Loss:
    on_link: int
    in_all: int
    """The peer's prefixes before the failure: those that crossed the link, and all of them."""
    fewest: int
    """The fewest that have crossed it since."""
    left: int = 0
    changed_at: float = 0

    def is_over(self, peer: Neighbour, link: Link, now: float, patience_s: float | None) -> bool:
        """Whether the routes are back: nearly all, or some and no more for `patience_s`.

        With None it takes all of them: a router has yet to be told of the others.
        """
        left = prefixes_on(peer, link)
        if left != self.left:
            self.left, self.changed_at = left, now
        self.fewest = min(self.fewest, left)
        lost, back = self.on_link - self.fewest, left - self.fewest
        slack = 0 if patience_s is None else SOME
        if back >= (1 - slack) * lost:
            return True
        if patience_s is not None and back >= SOME * lost and now - self.changed_at >= patience_s:
            return True
        # The link is still down, but the peer has found another way to all that was behind it.
        missing = self.in_all - (peer.session.prefixes if peer.session else 0)
        return max(left, missing) <= slack * self.on_link
