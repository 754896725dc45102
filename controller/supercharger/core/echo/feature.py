"""Keeps the switches' entries for echoes, and passes orders and reports to and from each watch."""

import secrets
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

from supercharger.core.contracts import Feature
from supercharger.core.dataplane import echoes, schema
from supercharger.core.dataplane.echoes import EchoPath, Kind
from supercharger.core.dataplane.entries import Action, Found, Slot, Table
from supercharger.core.dataplane.metadata import AddressMetadata
from supercharger.core.echo.fallbacks import Fallbacks
from supercharger.core.liveness.echoes import (
    IDLE_S,
    MAX_TRIAL_RATE,
    State,
    Watch,
    forgive,
    judge,
)
from supercharger.core.outputs import EchoOrder
from supercharger.core.routing.neighbours import Health
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.routing.site import Site
from supercharger.core.tags.groups import Groups
from supercharger.model.events import EchoReport

MAX_IDLE_RATE = 200
"""Echoes a second that the controller orders from one switch, however many next hops it has."""
_REVIEW_S = 0.2


@dataclass(eq=False, slots=True)
class Watched:
    hop: NextHop
    path: EchoPath
    secret: int
    watches: list[Watch] = field(default_factory=list)
    """One for each switch, as are the entries."""
    entries: list[dict[Slot, Action]] = field(default_factory=list)


class Echoes(Feature):
    def __init__(
        self,
        site: Site,
        groups: Groups,
        paths: Callable[[], Iterable[tuple[NextHop, EchoPath | str]]],
        health_changed: Callable[[], None],
    ) -> None:
        """`paths` gives the next hops that are to have echoes, as `Role.echo_paths` does."""
        self._site, self._paths, self._health_changed = site, paths, health_changed
        self._reconcilers = site.tables.reconcilers
        self._fallbacks = Fallbacks(site.tables, groups)
        self.watched: dict[NextHop, Watched] = {}
        self.unwatched: dict[NextHop, str] = {}
        """Those that the config wants echoes for, and why they have none."""
        self._by_number: dict[int, Watched] = {}
        self.rewire()

    def rewire(self) -> None:
        self._review_at = float("-inf")
        self._wanted = any(True for _ in self._site.config.echoes())
        self._fallbacks.want(self._wanted and not self._site.arp.first_pipelines)

    # Which next hops are watched

    def _obstacle(self, path: EchoPath) -> str:
        if self._site.arp.first_pipelines:
            return "the switch runs an earlier release's pipeline"
        for switch in self._site.config.switches:
            ports = path.port, path.port if switch.link_port is None else switch.link_port
            if len({echoes.pipe_of(switch, port) for port in ports}) > 1:
                return "its port and the link between the switches are in different pipes"
        return ""

    def _review(self) -> dict[NextHop, EchoPath]:
        """Drop the watches that are out of date. Returns the paths that have none."""
        paths: dict[NextHop, EchoPath] = {}
        self.unwatched = {}
        for hop, path in self._paths():
            if isinstance(path, EchoPath) and not self._obstacle(path):
                paths[hop] = path
            else:
                self.unwatched[hop] = path if isinstance(path, str) else self._obstacle(path)
        for hop, each in list(self.watched.items()):
            if paths.get(hop) == each.path:
                del paths[hop]
            else:
                self._unwatch(each)
        return paths

    def _watch(self, hop: NextHop, path: EchoPath, secret: int, number: int | None = None) -> None:
        if not self._site.hops.hold(hop, number):
            self.unwatched[hop] = "the switch has no room for another next hop"
            return
        each = self.watched[hop] = self._by_number[hop.number] = Watched(hop, path, secret)
        for index, switch in enumerate(self._site.config.switches):
            order = partial(self._order, index, echoes.order_port(switch, path.port), hop.number)
            each.watches.append(Watch(hop, path.settings, self._site.config.timers, order))
            each.entries.append({})
            if session := echoes.tick_session(switch, path.port):
                self._site.tables.put(*session[0], session[1])
            self._write(each, index)

    def _unwatch(self, each: Watched) -> None:
        del self.watched[each.hop], self._by_number[each.hop.number]
        for reconciler, entries in zip(self._reconcilers, each.entries, strict=True):
            for slot in entries:
                # Were it still armed without its echoes, the switch would take it for dead.
                reconciler.put_own(*slot, None, urgent=slot[0] is Table.ARMED)
        changed = forgive(each.hop)
        self._site.hops.release(each.hop)
        if changed:
            self._health_changed()

    def _entries(self, each: Watched, index: int, armed: bool) -> dict[Slot, Action]:
        switch, number = self._site.config.switches[index], each.hop.number
        entries = dict(echoes.sending(number, each.path, each.secret, switch, index))
        return entries | dict(echoes.arming(number, each.path, switch) if armed else ())

    def _write(self, each: Watched, index: int) -> None:
        wanted = self._entries(each, index, each.watches[index].armed)
        for slot in each.entries[index].keys() | wanted.keys():
            self._reconcilers[index].put_own(*slot, wanted.get(slot))
        each.entries[index] = wanted

    def switch_connected(self, index: int, found: Found, now: float) -> None:
        """What an earlier controller has armed stays so, and its verdicts come with a reading."""
        paths, hops = self._review(), self._site.hops
        for key, action in schema.echo.entries(found):
            entry = schema.next_hop.get(found, key.next_hop)
            stored = entry and AddressMetadata.decode(entry.metadata)
            hop = hops.by_address.get(stored.address) if stored else None
            if hop is None or hop not in paths:
                continue
            if hop.number == key.next_hop or not (hop.number or hops.has_number(key.next_hop)):
                secret = schema.echo.token_of(action) ^ index
                self._watch(hop, paths.pop(hop), secret, key.next_hop)
        for each in self.watched.values():
            # Its `echo` entry may differ: the other one of two controllers was the source.
            needed = self._entries(each, index, armed=True).items()
            same = all(t is Table.ECHO or found[t].get(k) == action for (t, k), action in needed)
            each.watches[index].reconnected(same, now)
            self._write(each, index)

    # Orders and reports

    def _order(self, switch: int, port: int, number: int, kind: Kind, level: int) -> None:
        self._site.outbox.add(EchoOrder(switch, port, number, kind, level))

    def report(self, switch: int, report: EchoReport, now: float) -> None:
        if each := self._by_number.get(report.next_hop):
            before = each.watches[switch].state
            each.watches[switch].report(report, now)
            self._follow(each, switch, before, now)

    def _follow(self, each: Watched, index: int, before: State, now: float) -> None:
        watch, hop, outbox = each.watches[index], each.hop, self._site.outbox
        if watch.state is before:
            return
        self._write(each, index)
        if before is State.TRIAL and watch.armed:
            outbox.info(f"next hop {hop.name}: echoes are armed")
        elif watch.state is State.UNARMED and before is not State.SILENT:
            text = f"next hop {hop.name}: echoes are not armed: {watch.why}"
            outbox.warn_rarely(f"echoes {hop.address}", text, now)
        self._judge(each, now)

    def _judge(self, each: Watched, now: float) -> None:
        pairs = zip(each.watches, self._reconcilers, strict=True)
        if not judge(each.hop, [watch for watch, switch in pairs if switch.connected], now):
            return
        if each.hop.silent and each.hop.health is not Health.DOWN:
            self._site.outbox.warn(
                f"next hop {each.hop.name}: its echoes have stopped, so it gets only the traffic "
                "that has no other way"
            )
        elif not each.hop.silent:
            self._site.outbox.info(f"next hop {each.hop.name}: is no longer held for its echoes")
        self._health_changed()

    def tick(self, now: float) -> None:
        if not (self._wanted or self.watched or self.unwatched):
            return
        # A switch that is yet to be read may have given a number to another next hop.
        if now >= self._review_at and not any(each.awaited for each in self._reconcilers):
            self._review_at = now + _REVIEW_S
            for hop, path in self._review().items():
                self._watch(hop, path, secrets.randbits(64))
        idle_s = max(IDLE_S, len(self.watched) / MAX_IDLE_RATE)
        for index, reconciler in enumerate(self._reconcilers):
            if reconciler.connected:
                self._tick_switch(index, idle_s, now)

    def _tick_switch(self, index: int, idle_s: float, now: float) -> None:
        behind, watches = self._reconcilers[index].behind, self.watched.values()
        on_trial = (each.watches[index] for each in watches)
        room = MAX_TRIAL_RATE - sum(w.rate for w in on_trial if w.state is State.TRIAL)
        in_step = not any(behind[table] for table in _TABLES)
        for each in watches:
            watch = each.watches[index]
            before = watch.state
            if not (in_step or watch.armed) and any(k in behind[t] for t, k in each.entries[index]):
                continue
            if watch.wants_trial(now) and watch.rate <= room:
                room -= watch.rate
                watch.enter(State.TRIAL, now)
            watch.tick(idle_s, now)
            self._follow(each, index, before, now)
            if each.hop.silent or watch.state is State.SILENT:
                self._judge(each, now)

    def next_hops_changed(self) -> None:
        self._fallbacks.outdate()

    def work(self, limit: int, now: float) -> bool:
        return self._fallbacks.work(limit)


_TABLES = Table.ECHO, Table.ECHO_RETURN
