"""Bars a participant from those who withhold all their routes from it, whatever MAC it uses.

`direct` follows only the config, and anyone can send a shared tag. So the switch also looks up the
sender and the next hop that it has chosen, in `withheld`.
"""

from collections.abc import Iterator
from math import inf

from supercharger.core.contracts import Feature
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Found
from supercharger.core.dataplane.ids import numbers_in
from supercharger.core.exchange.participants import SPOKE, Participant, Participants
from supercharger.core.routing.site import Site

CHECK_EVERY_S = 5.0
_ROUTES_A_SLICE = 500


class Withholding(Feature):
    """The Loc-RIB adds to `Participant.heard` at once. It shrinks here, by a look at all routes."""

    def __init__(self, site: Site, participants: Participants) -> None:
        self._site, self._participants = site, participants
        self.shared_tags = False
        """Whether there may be any. Without them, `direct` is enough for `announce_to`."""
        self._everyone = sum(participant.bit for participant in participants)
        self._barred: dict[Participant, int] = {}
        self._lapsing: dict[Participant, list[tuple[int, float]]] = {}
        """Those who no longer hear it, and the end of their grace time."""
        self._in_doubt: dict[Participant, None] = {}
        self._check: Iterator[None] | None = None
        self._check_at, self._rib_changes = -inf, 0

    def write(self, announcer: Participant) -> None:
        heard = announcer.heard
        for senders, _ in self._lapsing.get(announcer, ()):
            heard |= senders
        senders = self._everyone & ~announcer.bit if self.shared_tags else announcer.audience
        barred = senders & ~heard if heard and not self._site.arp.first_pipelines else 0
        before, self._barred[announcer] = self._barred.get(announcer, 0), barred
        for sender in numbers_in(before ^ barred):
            action = schema.withheld.not_heard() if barred >> sender & 1 else None
            for hop in announcer.hops:
                slot = schema.withheld.slot(router=sender, next_hop=hop.number)
                # The route that opens the way is about to go out.
                self._site.tables.put(*slot, action, urgent=action is None)

    def rewire(self) -> None:
        for participant in self._participants:
            self.write(participant)

    def adopt(self, found: Found, now: float) -> None:
        """Routers still use the routes that they have, which we may not have heard yet."""
        barred: dict[int, int] = {}
        for key, _ in schema.withheld.entries(found):
            barred[key.next_hop] = barred.get(key.next_hop, 0) | 1 << key.router
        reached = {key.mac for key, _ in schema.direct.entries(found)}
        for participant in self._participants:
            bars = barred.get(participant.hops[0].number, 0)
            if bars or participant.settings.ports[0].mac in reached:
                participant.heard |= participant.audience & ~bars | SPOKE
                self._in_doubt[participant] = None
        self.rewire()

    def tick(self, now: float) -> None:
        if now < self._check_at:
            return
        self._check_at = now + CHECK_EVERY_S
        for participant, lapsing in list(self._lapsing.items()):
            if lapsing[0][1] <= now:
                lapsing[:] = [each for each in lapsing if each[1] > now]
                self.write(participant)
            if not lapsing:
                del self._lapsing[participant]
        if self._rib_changes != self._site.rib.changes:
            self._rib_changes = self._site.rib.changes
            self._in_doubt |= dict.fromkeys(self._participants)
        if self._check is None and (settled := list(filter(_settled, self._in_doubt))):
            self._check = self._look_at(settled, now)

    def work(self, limit: int, now: float) -> bool:
        if self._check is None:
            return False
        if next(self._check, self) is self:
            self._check = None
        return True

    def _look_at(self, participants: list[Participant], now: float) -> Iterator[None]:
        rib, grace_s = self._site.rib, self._site.config.timers.tag_grace_s
        for participant in filter(_settled, participants):
            del self._in_doubt[participant]
            # New routes go on adding to `heard`, and meanwhile nobody loses its way.
            before, participant.heard = participant.heard, SPOKE
            lapsing = self._lapsing.setdefault(participant, [])
            lapsing.append((before, inf))
            sessions = [session for port in participant.ports for session in port.sessions]
            routes = [r for session in sessions for r in rib.routes.get(session, {}).values()]
            for count, route in enumerate(routes, 1):
                participant.heard |= self._participants.audience_of(route)
                if not before & ~participant.heard:
                    break
                if not count % _ROUTES_A_SLICE:
                    yield
            lapsing[-1] = before & ~participant.heard, now + grace_s
            if not lapsing[-1][0]:
                lapsing.pop()
            if not lapsing:
                del self._lapsing[participant]
            self.write(participant)
            yield


def _settled(participant: Participant) -> bool:
    """One that has no routes is left as it was: its real MACs close, and its tags run out."""
    ports = participant.ports
    return any(port.prefixes for port in ports) and not any(port.loading for port in ports)
