"""How one of two controllers follows the other's tags as a standby, and takes them over."""

from supercharger.core.cache.feature import Cache
from supercharger.core.contracts import PairedRole
from supercharger.core.dataplane.entries import Found, is_filled
from supercharger.core.dataplane.reconciler import no_entries
from supercharger.core.ha import standby_sync
from supercharger.core.ha.heartbeat import HaPeer
from supercharger.core.routing.site import Site
from supercharger.core.tags import adoption


class Takeover:
    def __init__(self, site: Site, role: PairedRole) -> None:
        self._site, self._role, self._ha = site, role, site.tables.ha
        self.ha_peer = HaPeer(site, role, self._peer_keeps_old_routes)
        self._caches = [feature for feature in role.features if isinstance(feature, Cache)]
        self._followed = no_entries()
        self._caches_paused_until: float | None = None
        self._stand_by(True)

    def _stand_by(self, standing_by: bool) -> None:
        self._ha.standby = standing_by
        for cache in self._caches:
            # A standby gives a small FIB only the default route, so two never overfill it.
            cache.rounds.paused = standing_by

    def follow(self, found: Found, now: float, for_good: bool = False) -> None:
        """Use the tags that the primary has put in the switch, and its link codes."""
        role, codes = self._role, self._role.space.codes
        adoption.check_version(found)
        if not is_filled(found):
            return
        coded, changed = set(codes.active), False
        if any(found[table] != self._followed[table] for table in standby_sync.FOLLOWED):
            for tags in role.tags:
                changed |= standby_sync.drop_outdated(self._followed, found, tags, now)
            # This frees the codes that no tag carries, whose numbers may stand for other links now.
            codes.follow({link: code.prefixes for link, code in codes.active.items()})
            role.inherit(found, now)
            self._followed = {table: dict(found[table]) for table in standby_sync.FOLLOWED}
            self.ha_peer.review(now)
        # The codes of a primary that has gone may lack some that its last tags carry.
        if self.ha_peer.codes is not None and not for_good:
            codes.follow(self.ha_peer.codes)
        if changed or coded != codes.active.keys():
            role.reconsider()

    def adopt(self, found: Found, now: float) -> None:
        standing_by, inherited = self._ha.standby, self._role.inherited
        if standing_by:
            self.follow(found, now, for_good=True)
            self._stand_by(False)
        self._role.adopt(found, now)
        if self._role.inherited and (standing_by or not inherited):
            self._role.retry()
            self._outwait_peer(now)

    def _outwait_peer(self, now: float, caches_too: bool = True) -> None:
        for tags in self._role.tags:
            self._ha.keep_tags(tags.number, now + tags.outlasts_s)
        if caches_too:
            self._caches_paused_until = max(self._ha.tags_kept_until.values())
            for cache in self._caches:
                cache.rounds.paused = True

    def _peer_keeps_old_routes(self, now: float) -> None:
        """Its new session has stopped the router's timers, and it cannot know its old tags."""
        self._outwait_peer(now, self._caches_paused_until is not None)

    def tick(self, now: float) -> None:
        self.ha_peer.tick(now)
        if self._caches_paused_until is not None and now >= self._caches_paused_until:
            self._caches_paused_until = None
            for cache in self._caches:
                cache.rounds.paused = False
