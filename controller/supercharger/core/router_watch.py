"""Tells a dead router from a false alarm of its BFD.

The router alone has no such session, so that session's failure must cost it nothing. While BFD
is down, the router is asked by ARP, and it is dead only if it does not answer that either.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from supercharger.core.neighbours import Neighbour

PROBES = 3
QUICK_PROBE_S = 0.05
SLOW_PROBE_S = 0.5
BFD_RETURNS_S = 5.0
"""BFD and BGP are back within this time after a false alarm."""


@dataclass(slots=True)
class _Doubt:
    since: float
    due: float
    unanswered: int = 0


class RouterWatch:
    def __init__(self, ask: Callable[[Neighbour], None]) -> None:
        self._ask = ask
        self._doubts: dict[Neighbour, _Doubt] = {}

    def doubt(self, router: Neighbour, now: float) -> None:
        if router not in self._doubts:
            self._doubts[router] = _Doubt(now, now + QUICK_PROBE_S, unanswered=1)
            self._ask(router)

    def alarmed(self, router: Neighbour, now: float) -> bool:
        """Whether its BFD has only just failed."""
        return router in self._doubts and now - self._doubts[router].since < BFD_RETURNS_S

    def answered(self, router: Neighbour) -> None:
        if doubt := self._doubts.get(router):
            doubt.unanswered = 0

    def forget(self, router: Neighbour) -> None:
        self._doubts.pop(router, None)

    def dead(self, can_ask: bool, now: float) -> Iterator[Neighbour]:
        for router, doubt in list(self._doubts.items()):
            if not can_ask:
                doubt.unanswered = 0
                if now - doubt.due >= BFD_RETURNS_S:
                    yield router
            elif now >= doubt.due and doubt.unanswered >= PROBES:
                yield router
            elif now >= doubt.due:
                doubt.due = now + (QUICK_PROBE_S if self.alarmed(router, now) else SLOW_PROBE_S)
                doubt.unanswered += 1
                self._ask(router)
