"""What the two controllers of a pair tell each other, because the switch cannot.

A standby's reading of the switch is always out of date, by a second or by an hour. So it takes up
only tags that the primary has lately offered, and the primary keeps those that the standby uses.
"""

import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator

from pydantic import TypeAdapter
from typing_extensions import TypedDict

from supercharger.core.contracts import PairedRole
from supercharger.core.dataplane.state import EntryStatus
from supercharger.core.exchange.guards import Guards
from supercharger.core.routing.as_links import Link
from supercharger.core.routing.site import Site
from supercharger.core.tags.table import Tag

NEWS_EVERY_S = 0.5
_LEAST_OFFER_S = 3
_BYTES_A_MESSAGE = 400
"""Of fingerprints or addresses. Written in decimal, they still fit one frame."""


class Message(TypedDict, total=False):
    version: int
    role: str
    old_routes: bool
    dead: list[int]
    codes: list[tuple[int, int, int]]
    """Each link's two ASes, and its prefixes."""
    router: int
    offers: list[int]
    """The primary's lasting tags of that router, by fingerprint."""
    using: list[int]
    """The virtual next hops that the standby has given that router."""
    announcers: list[int]
    """At an exchange, the participants that the sender has routes from."""


_MESSAGE = TypeAdapter(Message)


def fingerprint(tag: Tag) -> int:
    """An address and a MAC can both come back in a tag that says something else."""
    if tag.fingerprint is None:
        detours = [[depth, *code.link, hop.address] for depth, code, hop in tag.detours]
        facts = tag.address, tag.mac, [hop.address for hop in tag.group.hops], detours
        tag.fingerprint = zlib.crc32(f"{facts}{tag.announcers or ''}".encode())
    return tag.fingerprint


class HaPeer:
    def __init__(
        self, site: Site, role: PairedRole, keeps_old_routes: Callable[[float], None]
    ) -> None:
        self._tables, self._role, self._keeps_old_routes = site.tables, role, keeps_old_routes
        self._guards = next((each for each in role.features if isinstance(each, Guards)), None)
        self.codes: dict[Link, int] | None = None
        """The primary's link codes, with their prefixes."""
        self.dead: set[int] = set()
        """The switches that the primary has found not to forward."""
        self.new_offers = 0
        # The primary offers no tag whose grace time is half over.
        self._offer_s = max(site.config.timers.tag_grace_s / 4, _LEAST_OFFER_S)
        # By router and fingerprint, and by router and address: until when.
        self._offered: dict[tuple[int, int], float] = {}
        self._used: dict[tuple[int, int], float] = {}
        self._news_at = self._review_at = float("-inf")

    def messages(self, now: float) -> Iterator[Message]:
        """For one heartbeat. Each makes sense alone, since any may be lost."""
        standby, codes = self._tables.ha.standby, self._role.space.codes
        # With a session and no End-of-RIB, a router keeps what an earlier session gave it.
        yield {"old_routes": self._role.owes_end_of_rib}
        if now < self._news_at:
            return
        self._news_at = now + NEWS_EVERY_S
        if not standby:
            yield {"dead": self._tables.dead}
            yield {"codes": [(*link, code.prefixes) for link, code in codes.active.items()]}
        announcers = self._guards.announcers if self._guards and standby else []
        for start in range(0, len(announcers), _BYTES_A_MESSAGE // 2):
            yield {"announcers": announcers[start:][: _BYTES_A_MESSAGE // 2]}
        for tags in self._role.tags:
            if standby:
                numbers = [tag.address for tag in tags.by_mac.values() if tags.given_out(tag)]
            else:
                ready = (t for t in tags.lasting(now) if tags.status(t) is EntryStatus.INSTALLED)
                numbers = list(map(fingerprint, ready))
            most = _BYTES_A_MESSAGE // (tags.family.size if standby else 4)
            for start in range(0, len(numbers), most):
                message = Message(router=tags.number)
                message["using" if standby else "offers"] = numbers[start:][:most]
                yield message

    def hear(self, received: object, now: float) -> None:
        """Raises ValueError for what is no `Message`."""
        message = _MESSAGE.validate_python(received)
        if message.get("old_routes"):
            self._keeps_old_routes(now)
        if "dead" in message:
            self.dead = set(message["dead"])
        if "codes" in message:
            self.codes = {(a, b): count for a, b, count in message["codes"]}
        if self._guards and "announcers" in message:
            self._guards.keep_open(message["announcers"], now)
        router = message.get("router")
        for tags in [] if router is None else [t for t in self._role.tags if t.number == router]:
            for number in message.get("offers", ()):
                if (tags.number, number) not in self._offered:
                    self._review_at = now
                    self.new_offers += 1
                self._offered[tags.number, number] = now + self._offer_s
            for address in message.get("using", ()):
                self._used[tags.number, address] = now + tags.outlasts_s

    def tick(self, now: float) -> None:
        if now >= self._review_at:
            self.review(now)

    def review(self, now: float) -> None:
        self._review_at = now + NEWS_EVERY_S
        self._offered = {key: until for key, until in self._offered.items() if now < until}
        self._used = {key: until for key, until in self._used.items() if now < until}
        self._tables.ha.unoffered.clear()
        used: dict[int, set[int]] = defaultdict(set)
        for router, address in self._used:
            used[router].add(address)
        for tags in self._role.tags:
            if self._tables.ha.standby:
                self._tables.ha.unoffered[tags.number] |= {
                    tag.address
                    for tag in tags.by_mac.values()
                    if (tags.number, fingerprint(tag)) not in self._offered
                }
            elif tags.number in used:
                tags.keep(used[tags.number], now)
