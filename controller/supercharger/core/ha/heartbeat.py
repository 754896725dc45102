"""What the two controllers of a pair tell each other, because the switch cannot.

A standby's reading of the switch is always out of date, by a second or by an hour. So it takes up
only tags that the primary has lately offered, and the primary keeps those that the standby uses.
"""

import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

from supercharger.core.dataplane.state import EntryStatus
from supercharger.core.router.role import RouterRole
from supercharger.core.routing.as_links import Link
from supercharger.core.routing.site import Site
from supercharger.core.tags.table import Tag, Tags

Message: TypeAlias = dict[str, Any]

NEWS_EVERY_S = 0.5
_LEAST_OFFER_S = 3
_NUMBERS_A_MESSAGE = 100


def fingerprint(tag: Tag) -> int:
    """An address and a MAC can both come back with another meaning."""
    detours = [[depth, *code.link, hop.address] for depth, code, hop in tag.detours]
    facts = tag.address, tag.mac, [hop.address for hop in tag.group.hops], detours
    return zlib.crc32(repr(facts).encode())


def outlasts_s(site: Site, tags: Tags) -> float:
    """How long the router may hold the routes of a controller that has stopped."""
    router = site.neighbours[tags.router.address].settings
    return router.hold_time_s + router.graceful_restart_s


class HaPeer:
    def __init__(
        self, site: Site, role: RouterRole, keeps_old_routes: Callable[[float], None]
    ) -> None:
        self._site, self._role, self._keeps_old_routes = site, role, keeps_old_routes
        self.codes: dict[Link, int] | None = None
        """The primary's link codes, with their prefixes."""
        self.dead: set[int] = set()
        """The switches that the primary has found not to forward."""
        # The primary offers no tag whose grace time is half over.
        self._offer_s = max(site.config.timers.tag_grace_s / 4, _LEAST_OFFER_S)
        # By router and fingerprint, and by router and address: until when.
        self._offered: dict[tuple[int, int], float] = {}
        self._used: dict[tuple[int, int], float] = {}
        self._news_at = self._review_at = float("-inf")

    def messages(self, now: float) -> Iterator[Message]:
        """For one heartbeat. Each makes sense alone, since any may be lost."""
        tables, codes = self._site.tables, self._role.space.codes
        # With a session and no End-of-RIB, a router keeps what an earlier session gave it.
        yield {"old_routes": any(feed.end_of_rib_due for feed in self._role.routers.values())}
        if now < self._news_at:
            return
        self._news_at = now + NEWS_EVERY_S
        if not tables.following:
            yield {"dead": tables.dead}
            yield {"codes": [[*link, code.prefixes] for link, code in codes.active.items()]}
        for tags in self._role.tags:
            if tables.following:
                key, numbers = "using", [tag.address for tag in tags.by_mac.values() if tag.routes]
            else:
                fading = set(tags.fading(now))
                lasting = (tag for tag in tags.by_mac.values() if tag.address not in fading)
                key = "offers"
                numbers = [
                    fingerprint(t) for t in lasting if tags.status(t) is EntryStatus.INSTALLED
                ]
            for start in range(0, len(numbers), _NUMBERS_A_MESSAGE):
                yield {"router": tags.number, key: numbers[start : start + _NUMBERS_A_MESSAGE]}

    def hear(self, message: Mapping[str, Any], now: float) -> None:
        """Raises ValueError, TypeError, KeyError or OverflowError for what is no such message."""
        if message.get("old_routes"):
            self._keeps_old_routes(now)
        if "dead" in message:
            self.dead = set(message["dead"])
        if "codes" in message:
            self.codes = {(int(a), int(b)): int(count) for a, b, count in message["codes"]}
        for tags in self._role.tags:
            if tags.number != message.get("router"):
                continue
            for number in message.get("offers", ()):
                if (tags.number, int(number)) not in self._offered:
                    self._review_at = now
                self._offered[tags.number, int(number)] = now + self._offer_s
            for address in message.get("using", ()):
                self._used[tags.number, int(address)] = now + outlasts_s(self._site, tags)

    def tick(self, now: float) -> None:
        if now >= self._review_at:
            self.review(now)

    def review(self, now: float) -> None:
        self._review_at = now + NEWS_EVERY_S
        self._offered = {key: until for key, until in self._offered.items() if now < until}
        self._used = {key: until for key, until in self._used.items() if now < until}
        for tags in self._role.tags:
            if self._site.tables.following:
                tags.shunned = {
                    tag.address
                    for tag in tags.by_mac.values()
                    if (tags.number, fingerprint(tag)) not in self._offered
                }
            elif self._used:
                tags.keep({address for router, address in self._used if router == tags.number}, now)
