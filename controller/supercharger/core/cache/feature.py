"""One router's cache: it keeps the router's entries right, and moves them round by round.

All that grows with a table is a generator, and `work` runs one at a time. So a task may pause
anywhere, and finds the router's entries as it left them.
"""

from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice

from supercharger.config import Router
from supercharger.core.cache import rounds
from supercharger.core.cache.chooser.job import Choice, Job, job_for
from supercharger.core.cache.entries import is_pinned, repairs
from supercharger.core.cache.feed import CachedFeed
from supercharger.core.cache.fib import Fib
from supercharger.core.cache.full_table import (
    DEFAULT_ROUTE,
    MISS,
    SHARD_SHIFT,
    FullTable,
    Label,
    Labels,
)
from supercharger.core.cache.miss_path import NO_ROUTE, Found, Misses, MissSwitch
from supercharger.core.cache.phases import next_phase
from supercharger.core.cache.rounds import Round
from supercharger.core.cache.traffic import Traffic
from supercharger.core.cache.triage import AT_LEISURE, AT_ONCE, Change, Triage, Urgency
from supercharger.core.contracts import Feature
from supercharger.core.dataplane.entries import Action, Table
from supercharger.core.router.router_out import Advert
from supercharger.core.routing.adj_rib_in import NO_ROUTES
from supercharger.core.routing.neighbours import Neighbour
from supercharger.core.routing.site import Site
from supercharger.model.addresses import Address, Mac, Prefix
from supercharger.model.routes import without_prepends

BURST_CHANGES_PER_S = 500
EARLY_ROUND_SHARE = 0.05
"""Once repairs have cost this much of the FIB, a round does not wait for its time."""
_PATIENT_PHASES = 4
_BATCH = 200


class Cache(Feature):
    follows_routes = True

    def __init__(self, site: Site, router: Router, feed: CachedFeed) -> None:
        config, tables, adjacencies, outbox = (
            site.config,
            site.tables,
            site.adjacencies,
            site.outbox,
        )
        assert router.fib_size is not None
        self.settings = config.cache
        self.router = router
        self.feed = feed
        feed.cache = self
        self._import_policy = site.import_policy
        self._neighbours = site.neighbours.values()
        self._outbox = outbox
        self._subnet = config.controller.subnet
        self.limit = router.fib_size - 1
        """The default route takes one entry."""
        self.table = FullTable()
        self.labels = Labels()
        self.traffic = Traffic()
        self.misses = Misses(config, router, feed.tags, tables, adjacencies, self.labels, outbox)
        self.miss_switch = (
            MissSwitch(router.miss_switch, self.misses, outbox) if router.miss_switch else None
        )
        self.misses.on_found = self._found
        self.triage = Triage(feed.tags, feed.hops, adjacencies, self.labels, tables, self.misses)
        self.fib = self._new_fib()
        self.round: Round | None = None
        self.counts: Counter[str] = Counter()
        self.miss_share: float | None = None
        self.last_round_s: float | None = None
        self.paused = False
        """If set, no round begins."""
        self.saved: int | None = None
        """The count of changes when an edge last stored `export`. A phase waits for it to catch
        up, so that what is stored and what the router holds never add up to more than fits."""
        self._phase_ended = 0
        self._own: set[Prefix] = set()
        self._locals_changed = True
        self._unrepaired: deque[list[Prefix]] = deque()
        self._to_dead_exits: deque[list[Prefix]] = deque()
        """These are repaired before the others."""
        self._task: Iterator[None] | None = None
        self._news = False
        self._refresh = self._rewrite = self._swept = False
        self._strangers = False
        """Whether the router may hold entries of ours that we know nothing of."""
        self._announced = False
        self._damage = 0
        self._now = self._second_ends = self._quiet_at = self._round_at = self._open_at = 0.0
        self._smoothed_at = self._stalled_until = 0.0
        self._this_second = 0

    def _new_fib(self) -> Fib:
        return Fib(self.settings, self.limit, self.feed, self.misses, self.labels, self._outbox)

    @property
    def pending(self) -> int:
        """What must be done before the router has all that it needs. End-of-RIB waits for it."""
        if self.feed.neighbour.session is None:
            return 0
        waits = not self.fib.has_default, not self._swept, bool(self.fib.inherited)
        # Swift keeps its reroutes for as long as this is above 0.
        return len(self._unrepaired) + len(self._to_dead_exits) + sum(waits) + self.triage.propped

    def holds_back(self, peer: Neighbour) -> bool:
        """Whether old entries would bring it packets that it has no route for."""
        return self.triage.would_mislead(peer)

    @property
    def in_burst(self) -> bool:
        return self._now < self._quiet_at

    # Events

    def routes_changed(self, changes: Mapping[Advert | None, list[Prefix]], now: float) -> None:
        triage, shards, held = self.triage, self.table.shards, self.fib.entries.labels
        waiting, count = triage.waiting, 0
        triage.review()
        changed: list[Prefix] = []
        dead: list[Prefix] = []
        for advert, prefixes in changes.items():
            label = MISS if advert is None else self.labels.of(advert.next_hop)
            action = self.misses.action(advert)
            for prefix in prefixes:
                if prefix in waiting:
                    del waiting.pop(prefix).prefixes[prefix]
                old = shards[prefix >> SHARD_SHIFT].get(prefix, MISS)
                if old == MISS and self.misses.adopted:
                    old = self._resume(prefix, self.misses.mac_for(prefix))
                is_dead = False
                if old not in (MISS, label):
                    change = triage.judge(old, advert)
                    if change.urgency > Urgency.WRONG:
                        waiting[prefix], change.prefixes[prefix] = change, None
                        count += 1
                        continue
                    is_dead = change.urgency is Urgency.DEAD
                    triage.replacing(change)
                if old != label or prefix in held:
                    (dead if is_dead else changed).append(prefix)
                self._set(prefix, label, action, is_dead)
        self._note(changed)
        self._note(dead, ahead=True)
        self._count(count + len(changed) + len(dead), now)
        self._news |= bool(changes)

    def _set(self, prefix: Prefix, label: Label, action: Action | None, ahead: bool) -> None:
        shard = self.table.shards[prefix >> SHARD_SHIFT]
        if label == MISS:
            shard.pop(prefix, None)
        else:
            shard[prefix] = label
        if prefix not in self.table.local:
            self.misses.put(prefix, action, ahead)

    def _resume(self, prefix: Prefix, mac: Mac | None) -> Label:
        """Take an earlier controller's entry with this tag for our own."""
        tag = None if mac is None else self.feed.tags.by_mac.get(mac)
        # What the router holds was chosen for the table as it stands.
        if tag is None or self.fib.entries or self.round or self.table.is_local(prefix):
            return MISS
        label = self.table.shards[prefix >> SHARD_SHIFT][prefix] = self.labels.of(tag.address)
        self.misses.put_mac(prefix, tag.mac)
        return label

    def _found(self, prefix: Prefix, mac: Mac) -> None:
        advert = self.feed.sent.get(prefix)
        if advert and self._resume(prefix, mac):
            self.routes_changed({advert: [prefix]}, self._now)

    def _apply(self, change: Change, limit: int) -> None:
        """Stop putting off some of a change's prefixes."""
        assert change.advert is not None
        label, action = self.labels.of(change.advert.next_hop), self.misses.action(change.advert)
        prefixes, is_dead = self.triage.take(change, limit), change.urgency is Urgency.DEAD
        for prefix in prefixes:
            self._set(prefix, label, action, is_dead)
        self._note(prefixes, is_dead)

    def _note(self, changed: list[Prefix], ahead: bool = False) -> None:
        queue = self._to_dead_exits if ahead else self._unrepaired
        for start in range(0, len(changed), _BATCH):
            queue.append(changed[start : start + _BATCH])
            if self.round:
                self.round.changed.append(queue[-1])

    def _count(self, changes: int, now: float) -> None:
        self._this_second += changes
        if self._this_second > BURST_CHANGES_PER_S:
            self._quiet_at = now + self.settings.quiet_s

    def next_hops_changed(self) -> None:
        self.feed.health_changed()
        self.triage.outdated = True

    def own_routes_changed(self, prefixes: list[Prefix]) -> None:
        table, asn = (
            self._import_policy.from_routers.table,
            self._import_policy.config.controller.asn,
        )
        for prefix in prefixes:
            originated = prefix != DEFAULT_ROUTE and any(
                route.session.neighbour is self.feed.neighbour
                and not without_prepends(route.attributes.as_path, asn)
                for route in table.get(prefix, NO_ROUTES).routes
            )
            if originated != (prefix in self._own):
                self._own ^= {prefix}
                self._locals_changed = True

    def restart(self) -> None:
        """The session has begun or ended. The router may have kept its entries, or not."""
        inherited = dict(self.fib.everything)
        self.fib = self._new_fib()
        self.fib.inherited = inherited
        self._swept = self._announced = False
        self.start_over()

    def start_over(self) -> None:
        """Drop the round that is under way, and begin one as soon as things are calm."""
        self.round = self._task = None
        self._round_at = 0.0

    def stalled(self, now: float) -> None:
        """The router is not taking updates, so what it was sent cannot be settling."""
        self._stalled_until = now + self.settings.settle_time_s

    def refresh(self) -> None:
        self._refresh = True

    def adopt(self, found: Found, now: float) -> None:
        if not self.miss_switch:
            deque(self.misses.adopt(found.get(Table.CACHE_MISS, {})), maxlen=0)
        self._strangers |= self.misses.tag in self.feed.tags.pool.resting
        self.misses.claim(now, adopting=True)

    def resize(self, fib_size: int) -> None:
        """A FIB that shrinks is over its size until a round has emptied it."""
        self.router = self.router.model_copy(update={"fib_size": fib_size})
        self.limit = self.fib.limit = fib_size - 1
        self.start_over()

    def export(self) -> Iterator[tuple[Prefix, Address | None]]:
        """The entries that the router holds now, each with its next hop, or None for a hole."""
        next_hops = dict(self.labels.next_hops)
        return ((prefix, next_hops.get(label)) for prefix, label in self.fib.everything.items())

    def inherit(self, entries: Iterable[tuple[Prefix, Address | None]]) -> None:
        """Keep what another controller exported. Call it before the peers' tables are in."""
        labelled = {p: MISS if hop is None else self.labels.of(hop) for p, hop in entries}
        # In a pair, the router's entries may be the partner's by now.
        if len(labelled) <= self.limit and not (self._announced or self.paused):
            self.fib.inherited = {p: v for p, v in labelled.items() if p not in self.fib.everything}

    def take_job(self) -> Job | None:
        """Work for `choose`. Whoever takes it must call `finish`."""
        if self.round is None or not self.round.ready or self.round.taken:
            return None
        self.round.taken = True
        return self.round.job

    def finish(self, job: Job, choice: Choice | None) -> None:
        """None if the chooser failed: the router keeps what it has until the next round."""
        if choice:
            self.traffic.history = choice.history
        if self.round and self.round.job is job:
            job.table = job.held = job.recent = job.history = []
            self.round.choice = choice
            if choice is None:
                self.round = None
                self.fib.inherited, self._strangers = {}, True

    # Time and bulk work

    def tick(self, now: float) -> None:
        self._now = now
        self.misses.claim(now)
        if self.miss_switch:
            self.misses.tables.reconcilers[0].retry(now)
        self._rewrite |= self.misses.moved()
        if now >= self._second_ends:
            self._second_ends, self._this_second = now + 1, 0
            self.triage.outdated = True
            used = {self.fib.next_hop(label) for label in {*+self.fib.uses, *self.triage.in_use()}}
            for tag in self.feed.tags.by_mac.values():
                if tag.address in used:
                    tag.idle_since = now

    def work(self, limit: int, now: float) -> bool:
        self._now = now
        worked = now >= self._stalled_until and self.fib.settle(now, limit * 5)
        if change := self.triage.most_urgent(AT_ONCE):
            self._apply(change, limit)
            self._news = True
        self._task = self._task or self._next_task()
        news, self._news = self._news, False
        if self._task is None:
            return news or self._at_leisure(limit) or worked
        if sum(1 for _ in islice(self._task, limit)) < limit:
            self._task = None
        self.counts["changes"] += self.fib.flush(now)
        return True

    def _at_leisure(self, limit: int) -> bool:
        """One batch at a time, so that nothing urgent ever queues behind more than that."""
        if not self.triage.busy or self._unrepaired or self._to_dead_exits:
            return False
        if not self.misses.in_step:
            return False
        self.triage.replaced(self._now, self.fib.settled_after(0, self._now))
        if change := self.triage.most_urgent(AT_LEISURE):
            self._apply(change, min(limit, _BATCH))
        return change is not None

    def _next_task(self) -> Iterator[None] | None:
        if self._locals_changed:
            return self._update_locals()
        if self.feed.neighbour.session is None:
            return None
        if not self.fib.has_default:
            return self._send_default() if self.misses.open else None
        if queue := self._to_dead_exits or self._unrepaired:
            # A hole leads to `cache_miss`, so that has to be right first.
            return None if self.misses.coming(queue[0]) else self._repair(queue)
        if self._refresh:
            return self._resend()
        if self._rewrite:
            return self._rewrite_real_next_hops()
        if not self._swept:
            loading = any(n.loading and not n.is_router for n in self._neighbours)
            return None if loading or self.feed.unresolved or self.misses.unread else self._sweep()
        if self.misses.adopted_locals and not self.feed.neighbour.loading:
            return self.misses.drop_old_locals(self.table)
        return self._continue_round(self.round) if self.round else self._begin_round()

    def _update_locals(self) -> Iterator[None]:
        self._locals_changed = False
        table = self.table
        # A recording has no segment.
        segment = [self._subnet] if self._import_policy.checks else []
        local = {*self.router.local_prefixes, *segment, *self._own}
        changed = sorted(local ^ table.local)
        table.set_local(local)
        # From here on nothing is lost if a new session cuts the task short.
        for prefix in changed:
            action = NO_ROUTE if prefix in local else self.misses.action(self.feed.sent.get(prefix))
            self.misses.put(prefix, action)
        self._note(changed)
        for prefix in changed:
            for inside in table.inside(prefix):
                self._note(inside)
                self._count(len(inside), self._now)
                yield from rounds.pauses(len(table.shards[prefix >> SHARD_SHIFT]))

    def _send_default(self) -> Iterator[None]:
        self.fib.send_default()
        yield

    def _repair(self, queue: deque[list[Prefix]]) -> Iterator[None]:
        fib, table = self.fib, self.table
        for prefix in queue[0] if fib.entries or table.local else ():
            fib.resend(prefix)
            for repair in repairs(fib.entries, table, prefix, self._has_room):
                if repair:
                    self._damage += 1 + self._served_by(repair[0])
                    self.counts["repairs"] += 1
                    fib.set(*repair)
                yield
            if is_pinned(table, prefix) and prefix not in fib.entries.labels:
                self._damage += self.limit
            yield
        queue.popleft()

    def _has_room(self) -> bool:
        return self.fib.room > 0

    def _served_by(self, prefix: Prefix) -> int:
        """A cover with many entries below it carries the traffic of many."""
        return len(self.fib.entries.inside(prefix)) if self.fib.entries.labels.get(prefix) else 0

    def _resend(self) -> Iterator[None]:
        self._refresh = False
        self.fib.send_default()
        for prefix in list(self.fib.entries.ordered):
            self.fib.resend(prefix)
            yield

    def _rewrite_real_next_hops(self) -> Iterator[None]:
        self._rewrite = False
        for shard in self.table.shards:
            for prefix in list(shard):
                if action := self.misses.action_of(self.table.get(prefix)):
                    self.misses.put(prefix, action)
                yield

    def _sweep(self) -> Iterator[None]:
        """The tables are in: whatever they did not bring again is gone."""
        sent = self.feed.sent
        for shard in self.table.shards if len(self.table) != len(sent) else ():
            for prefix in list(shard):
                if prefix not in sent:
                    self.routes_changed({None: [prefix]}, self._now)
                yield
        yield from self.misses.drop_orphans(self.table)
        self._swept = True

    # Rounds

    @property
    def _calm(self) -> bool:
        busy = self.in_burst or self._now < self._stalled_until or self.misses.unwritten
        return not (busy or self.misses.unread) and self.misses.open

    def _begin_round(self) -> Iterator[None] | None:
        if self.paused:
            return None
        if self.fib.inherited:
            return self._snapshot("keep") if self._calm else None
        if self.feed.end_of_rib_due or self.feed.neighbour.loading:
            return None
        if not self._announced:
            # On our End-of-RIB the router drops what is left of an earlier session.
            self._announced = True
            writes = self.limit if self._strangers else 0
            self._open_at = self.fib.settled_after(writes, self._now)
            self._strangers = False
        due = self._now >= self._round_at or self._damage > self.limit * EARLY_ROUND_SHARE
        if due and self._now >= self._open_at and self._calm and not self.feed.unresolved:
            return self._snapshot(self.settings.chooser)
        return None

    def _snapshot(self, chooser: str) -> Iterator[None]:
        now, pinned = self._now, set[Prefix]()
        self._round_at, self._damage = now + self.settings.round_s, 0
        yield from rounds.pins(self.table, pinned)
        if len(pinned) > self.limit:
            self._outbox.warn_rarely(
                f"pins of {self.router.name}",
                f"{self.router.name}: peers announce {len(pinned)} prefixes inside its local "
                f"ranges, and fib_size has room for {self.limit}. The rest follow local routes.",
                now,
            )
        job = job_for(self.settings, self.limit + 1, len(pinned))
        job.chooser = chooser
        if len(self.fib.entries) > self.limit:
            job.max_evictions = len(self.fib.entries)
        current = self.round = Round(job, self.limit, now, pinned)
        current.changed.extend([*self._to_dead_exits, *self._unrepaired])
        if chooser == "keep":
            current.changed.append(list(self.table.local))
        if self.traffic.destinations:
            job.decay = 0.5 ** (max(now - self._smoothed_at, 0) / self.settings.half_life_s)
            self._smoothed_at = now
        for held in self.fib.inherited, self.fib.entries.labels:
            yield from rounds.copy(held, job.held)
        yield from rounds.snapshot(job, self.table, self.traffic)
        current.ready = True

    def _continue_round(self, current: Round) -> Iterator[None] | None:
        if current.choice is None:
            return None
        if current.target is None:
            return current.load(current.choice)
        if current.changed:
            return current.catch_up(current.target, self.table)
        saved = self.saved is None or self.saved >= self._phase_ended
        if self._now >= current.next_phase_at and self._calm and saved:
            return self._phase(current)
        return None

    def _phase(self, current: Round) -> Iterator[None]:
        fib, target = self.fib, current.target
        assert target is not None and current.choice is not None
        # Entries settle while this runs, but the whole phase has to be judged on one state.
        unsettled = set(fib.unsettled)
        hurry = current.phases >= _PATIENT_PHASES
        phase = yield from next_phase(
            fib.entries, target, unsettled, fib.room, fib.inherited, hurry
        )
        for prefix, label in phase.items():
            fib.set(prefix, label)
            yield
        self.counts["changes"] += fib.flush(self._now)
        if phase:
            self._phase_ended = self.counts["changes"]
        current.phases += bool(phase)
        current.next_phase_at = fib.settled_after(0, self._now)
        if not phase and (not unsettled or fib.entries.labels == target.labels):
            self._end_round(current, current.choice)

    def _end_round(self, current: Round, choice: Choice) -> None:
        self.round = None
        if current.job.chooser == "keep":
            self._strangers |= bool(self.fib.inherited)
            self.fib.inherited = {}
            return
        self.counts["rounds"] += 1
        self.miss_share = choice.miss_share
        self.last_round_s = self._now - current.started_at
