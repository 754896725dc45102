"""What routers' and peers' Adj-RIB-Outs have in common: a prefix is sent when it changes."""

from typing import Generic, TypeVar

from supercharger.core.outputs import Outbox
from supercharger.core.routing.adj_rib_in import AdjRibIn, View
from supercharger.core.routing.backlog import Backlog
from supercharger.core.routing.neighbours import Neighbour
from supercharger.model.addresses import Prefix

Sent = TypeVar("Sent")


class AdjRibOut(Generic[Sent]):
    def __init__(self, neighbour: Neighbour, rib: AdjRibIn, outbox: Outbox) -> None:
        self.neighbour = neighbour
        self._rib = rib
        self._outbox = outbox
        self.backlog = Backlog(rib.table, neighbour.family)
        self.sent: dict[Prefix, Sent] = {}
        self.end_of_rib_due = False
        self.withdraws_unsent = False
        """Set while the neighbour may hold an earlier session's route that no peer has any more."""
        self.view: View = None
        self._resend = False

    @property
    def unresolved(self) -> int:
        """Prefixes whose news has not reached `sent`."""
        return len(self.backlog)

    @property
    def pending(self) -> int:
        return self.unresolved

    def restart(self, now: float) -> None:
        """The session has begun or ended: either way the neighbour needs everything again."""
        self.sent = {}
        self.backlog.clear()
        self.end_of_rib_due = self.neighbour.session is not None
        self.reconsider()

    def use_view(self, view: View) -> None:
        if view != self.view:
            self.view = view
            self.reconsider()

    def refresh(self) -> None:
        """Send every route again, changed or not."""
        self._resend = True
        self.backlog.sweep()

    def reconsider(self) -> None:
        """Look at every prefix again, and send what has changed."""
        if self.neighbour.session:
            self.backlog.sweep()
