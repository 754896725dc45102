"""Tells a dead router from a false alarm of its BFD.

The router alone has no such session, so that session's failure must cost it nothing. While BFD
is down, the router is asked by ARP, and it is dead only if it does not answer that either.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from supercharger.core.liveness.probes import Silence
from supercharger.core.routing.neighbours import Neighbour
from supercharger.model.addresses import Address

PROBES = 3
QUICK_PROBE_S = 0.05
SLOW_PROBE_S = 0.5
BFD_RETURNS_S = 5.0
"""BFD and BGP are back within this time after a false alarm."""


@dataclass(slots=True)
class _Doubt:
    since: float
    could_ask_at: float
    silence: Silence = field(default_factory=Silence)


class RouterWatch:
    def __init__(self) -> None:
        self.start_round: Callable[[float], None] = lambda now: None
        self._doubts: dict[Neighbour, _Doubt] = {}
        self._asked: dict[Neighbour, _Doubt] = {}

    def doubt(self, router: Neighbour, now: float) -> None:
        if router not in self._doubts:
            self._doubts[router] = _Doubt(now, now)
            self.start_round(now)

    def probe(self, ask: Callable[[Address], None], now: float) -> bool:
        self._asked = {r: doubt for r, doubt in self._doubts.items() if now >= doubt.silence.due}
        for router, doubt in self._asked.items():
            doubt.silence.asked(now)
            ask(router.address)
        return bool(self._asked)

    def judge(self, intact: bool, now: float) -> None:
        for router, doubt in self._asked.items():
            interval_s = QUICK_PROBE_S if self.alarmed(router, now) else SLOW_PROBE_S
            doubt.silence.round_over(intact, interval_s, now)

    def alarmed(self, router: Neighbour, now: float) -> bool:
        """Whether its BFD has only just failed."""
        return router in self._doubts and now - self._doubts[router].since < BFD_RETURNS_S

    def answered(self, router: Neighbour) -> None:
        if doubt := self._doubts.get(router):
            doubt.silence.answered()

    def forget(self, router: Neighbour) -> None:
        self._doubts.pop(router, None)

    def dead(self, can_ask: bool, now: float) -> Iterator[Neighbour]:
        for router, doubt in list(self._doubts.items()):
            if can_ask:
                doubt.could_ask_at = now
            else:
                doubt.silence = Silence()
            if doubt.silence.missed >= PROBES or now - doubt.could_ask_at >= BFD_RETURNS_S:
                yield router
