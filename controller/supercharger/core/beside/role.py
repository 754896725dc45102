"""The role beside a router, which keeps its sessions. It is the router's role with other sources:
routes come from the router itself, and all that goes back are copies with a virtual next hop."""

from collections.abc import Iterator
from itertools import permutations

from supercharger.config import Config, Router
from supercharger.config.beside import BesideConfig
from supercharger.config.changes import RESTART, SESSION_KEYS, differences
from supercharger.config.checks import Problem
from supercharger.core.beside.copies import Copies
from supercharger.core.beside.reports import Reports
from supercharger.core.cache.miss_path import MissSwitch
from supercharger.core.dataplane.echoes import EchoPath
from supercharger.core.dataplane.entries import Found
from supercharger.core.l2.links import Segment, Segments
from supercharger.core.liveness.echo_paths import links_echoes
from supercharger.core.liveness.sessions import Liveness
from supercharger.core.outputs import Reconnect
from supercharger.core.router.role import RouterRole
from supercharger.core.router.tag_counts import RouterTags
from supercharger.core.routing.neighbours import Neighbour
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.routing.site import Site
from supercharger.core.tags.protection import TagSpace
from supercharger.errors import InputError
from supercharger.model import events
from supercharger.model.addresses import Prefix


class LinkTags(RouterTags):
    def __init__(self, space: TagSpace, router: Router, segment: Segment) -> None:
        self.segment = segment
        on_link = router.model_copy(update={"port": segment.settings.router_port})
        super().__init__(space, on_link, segment.number)

    def _pool_and_subnet(self) -> tuple[Prefix, Prefix]:
        """The router's second subnet, which we are not told, may begin or end with the pool."""
        pool = self.segment.settings.pools[self.family]
        return pool, pool


class BesideRole(RouterRole):
    def __init__(self, site: Site, liveness: Liveness) -> None:
        assert site.segments
        self.segments: Segments = site.segments
        self.copies: dict[Neighbour, Copies] = {}
        self.reports: dict[Neighbour, Reports] = {}
        """These two have an entry for each of the router's families."""
        super().__init__(site, liveness)
        self.features.remove(self.misdirected)
        everyone = self.tags
        for tags in everyone:
            tags.channels = everyone
        for segment in self.segments:
            self._expect_named_peer(segment)

    def _expect_named_peer(self, segment: Segment) -> None:
        """The ACL knows it in both families by one name, before it has any route."""
        named = segment.settings.peer_addresses
        channels = [
            reports.provider(named[reports.family], 0)
            for reports in self.reports.values()
            if reports.family in named
        ]
        for one, other in permutations(channels, 2):
            one.sibling = other

    def _add_router(self, settings: Router, number: int, miss_switch: MissSwitch | None) -> None:
        site = self._site
        router = site.add_neighbour(settings, True, site.began_at)
        links = (each for each in self.segments if router.family in each.settings.pools)
        tags = {segment: LinkTags(self.space, settings, segment) for segment in links}
        reports = self.reports[router] = Reports(site, router, self._liveness.engine, self)
        copies = self.copies[router] = Copies(site, router, tags, reports.storm)
        self.routers[router.address] = copies

    # Routes

    def reported(self, router: Neighbour, event: events.BgpEvent, now: float) -> bool:
        """Takes an event of the router's session first. True if that is all there is to do."""
        reports, session = self.reports[router], router.session
        match event:
            case events.SessionUp():
                if reports.session_up(event, now):
                    self._site.outbox.add(Reconnect(self._site.config.routers[0].address))
            case events.Update() if session and not reports.add_path:
                session.changed_at = now
                reports.update(event, now)
            case events.PathUpdate() if session:
                session.changed_at = now
                reports.paths(event, now)
        return isinstance(event, events.Update | events.PathUpdate)

    def bmp(self, event: events.BmpEvent, now: float) -> None:
        for router, reports in self.reports.items():
            match event:
                case events.Monitored():
                    reports.report(event, now)
                    continue
                case events.MonitorUp():
                    reports.monitor_up(now)
                case events.MonitorDown():
                    reports.monitor_down(now)
            if reports.doubt:
                self.copies[router].trust(False)

    def needs_bmp_routes(self) -> bool:
        return any(reports.needs_bmp_routes for reports in self.reports.values())

    def routes_changed(self, prefixes: list[Prefix]) -> None:
        for out in self.copies.values():
            if not out.idle:
                out.backlog.add(prefixes)

    def session_changed(self, neighbour: Neighbour, now: float) -> None:
        self.copies[neighbour].trusted = False
        if neighbour.session is None:
            self.reports[neighbour].session_ended()
        super().session_changed(neighbour, now)

    # The switch, and time

    def echo_paths(self) -> Iterator[tuple[NextHop, EchoPath | str]]:
        in_groups = {hop for hops in self.space.groups.by_hops for hop in hops}
        hops = self._site.hops.by_address.values()
        return links_echoes(self._site, [hop for hop in hops if hop.routes or hop in in_groups])

    def inherit(self, found: Found, now: float) -> None:
        hops = self._site.hops
        unknown = [hop for hop in hops.by_address.values() if not hops.located(hop)]
        self.segments.adopt(found)
        for out in self.copies.values():
            for segment, tags in out.by_link.items():
                tags.number = segment.number
        super().inherit(found, now)
        hops.moved(hops.by_address)
        # The router's table may have come first, and no ARP will tell us anything new.
        if any(map(hops.located, unknown)):
            self.reconsider()

    def tick(self, busy: bool, now: float) -> None:
        for router, reports in self.reports.items():
            reports.tick(now)
            out = self.copies[router]
            # The first copies wait for the link codes, so that the router learns each one once.
            out.trust(not reports.doubt and (out.trusted or not busy))
        super().tick(busy, now)

    # The operator

    def obstacles(self, new: Config) -> Iterator[Problem]:
        old = self._site.config
        assert isinstance(old, BesideConfig) and isinstance(new, BesideConfig)
        yield from differences(old, new, {"acl", "routers", "links"})
        live = SESSION_KEYS | {"community", "ties"}
        yield from differences(old.router, new.router, live, "router", 0)
        if len(old.links) != len(new.links):
            yield ("link",), RESTART
        for index, (before, after) in enumerate(zip(old.links, new.links, strict=False)):
            yield from differences(before, after, {"echo"}, "link", index)

    def reload(self, old: Config, now: float) -> Iterator[str]:
        new = self._site.config
        assert isinstance(old, BesideConfig) and isinstance(new, BesideConfig)
        for segment, settings in zip(self.segments, new.links, strict=True):
            if segment.settings != settings:
                segment.settings = settings
                yield f"changed the link {segment.name}"
        yield from super().reload(old, now)
        for out in self.copies.values():
            if old.router.community != new.router.community and out.neighbour.session:
                out.refresh()
            elif old.router.ties != new.router.ties:
                out.reconsider()

    def drain_peer(self, name: str, draining: bool, now: float) -> list[Neighbour]:
        """Tagged traffic leaves the link. The router's routes and its peers know nothing of it."""
        segment = next((each for each in self.segments if each.name == name), None)
        if segment is None:
            names = ", ".join(each.name for each in self.segments)
            raise InputError(f"no link is named {name!r}. There are: {names}")
        if segment.drained != draining:
            segment.drained = draining
            for reports in self.reports.values():
                for address, peer in reports.providers.items():
                    if self.segments.of(address) is segment:
                        peer.drained = draining
            self.reconsider()
            self._liveness.engine.peer_changed()
            self._site.outbox.info(f"{name}: {'draining' if draining else 'no longer drained'}")
        return []
