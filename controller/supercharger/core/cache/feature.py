"""A router's cache for one family: it keeps the entries right, and gives `Rounds` its turns.

All that grows with a table is a generator, and `work` runs one at a time. So a task may pause
anywhere, and finds the router's entries as it left them.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice

from supercharger.config import Router
from supercharger.core.cache.entries import is_pinned, repairs
from supercharger.core.cache.fib import Fib
from supercharger.core.cache.full_table import LAST_SHARD, MISS, FullTable, Label
from supercharger.core.cache.miss_path import NO_ROUTE, Misses, MissSwitch
from supercharger.core.cache.rounds import Rounds, pauses
from supercharger.core.cache.triage import AT_LEISURE, AT_ONCE, Change, Triage, Urgency
from supercharger.core.contracts import Feature
from supercharger.core.dataplane.entries import Action, Found
from supercharger.core.routing.adj_rib_in import NO_ROUTES
from supercharger.core.routing.adj_rib_out import AdjRibOut
from supercharger.core.routing.neighbours import Neighbour
from supercharger.core.routing.site import Site
from supercharger.core.tags.adverts import Advert
from supercharger.core.tags.table import Tags
from supercharger.model.addresses import Address, Mac, Prefix, of_family
from supercharger.model.routes import without_prepends

_BATCH = 200


class Cache(Feature):
    follows_routes = True

    def __init__(
        self,
        site: Site,
        router: Router,
        out: AdjRibOut[Advert],
        tags: Tags,
        miss_switch: MissSwitch | None,
    ) -> None:
        """`router` is that family's channel. Both families share the router's `miss_switch`."""
        assert router.fib_size is not None
        self._site, self.settings = site, site.config.cache
        self.router, self.out, self.tags = router, out, tags
        self.table = FullTable(tags.family)
        self.misses = misses = Misses(site, router, tags, miss_switch)
        self.labels, misses.on_found = misses.labels, self._found
        self.miss_switch = miss_switch
        self.triage = Triage(site, tags, misses)
        # The default route takes one entry.
        self.fib = Fib(site, router.fib_size - 1, out, misses)
        self._unrepaired: deque[list[Prefix]] = deque()
        self._to_dead_exits: deque[list[Prefix]] = deque()
        """These are repaired before the others."""
        queues = self._to_dead_exits, self._unrepaired
        self.rounds = Rounds(site, self.table, self.fib, misses, *queues)
        self.counts, self.traffic = self.rounds.counts, self.rounds.traffic
        self._own: set[Prefix] = set()
        self._task: Iterator[None] | None = None
        self._locals_changed = True
        self._news = self._refresh = self._rewrite = self._swept = False
        self._second_ends = 0.0

    @property
    def pending(self) -> int:
        """What must be done before the router has all that it needs. End-of-RIB waits for it."""
        if self.out.neighbour.session is None:
            return 0
        waits = not self.fib.has_default, not self._swept, bool(self.fib.inherited)
        # Swift keeps its reroutes for as long as this is above 0.
        return len(self._unrepaired) + len(self._to_dead_exits) + sum(waits) + self.triage.propped

    def holds_back(self, peer: Neighbour) -> bool:
        """Whether old entries would bring it packets that it has no route for."""
        return self.triage.would_mislead(peer)

    # Events

    def routes_changed(self, changes: Mapping[Advert | None, list[Prefix]], now: float) -> None:
        triage, shards, held = self.triage, self.table.shards, self.fib.entries.labels
        waiting, count, shift = triage.waiting, 0, self.table.shift
        triage.review()
        changed: list[Prefix] = []
        dead: list[Prefix] = []
        for advert, prefixes in changes.items():
            label = MISS if advert is None else self.labels.of(advert.next_hop)
            action = self.misses.action(advert)
            for prefix in prefixes:
                if prefix in waiting:
                    del waiting.pop(prefix).prefixes[prefix]
                old = shards[prefix >> shift & LAST_SHARD].get(prefix, MISS)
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
        self.rounds.count(count + len(changed) + len(dead), now)
        self._news |= bool(changes)

    def _set(self, prefix: Prefix, label: Label, action: Action | None, ahead: bool) -> None:
        shard = self.table.shards[prefix >> self.table.shift & LAST_SHARD]
        if label == MISS:
            shard.pop(prefix, None)
        else:
            shard[prefix] = label
        if prefix not in self.table.local:
            self.misses.put(prefix, action, ahead)

    def _resume(self, prefix: Prefix, mac: Mac | None) -> Label:
        """Take an earlier controller's entry with this tag for our own."""
        tag = None if mac is None else self.tags.by_mac.get(mac)
        # What the router holds was chosen for the table as it stands.
        if tag is None or self.fib.entries or self.rounds.current or self.table.is_local(prefix):
            return MISS
        label = self.table.shard(prefix)[prefix] = self.labels.of(tag.address)
        self.misses.put_mac(prefix, tag.mac)
        return label

    def _found(self, prefix: Prefix, mac: Mac) -> None:
        advert = self.out.sent.get(prefix)
        if advert and self._resume(prefix, mac):
            self.routes_changed({advert: [prefix]}, self.rounds.now)
        elif advert and prefix not in self.table.local and self.misses.mac_for(prefix) is None:
            # We may have learnt its next hop's MAC only now, from the same switch.
            self.misses.put(prefix, self.misses.action(advert))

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
            if self.rounds.current:
                self.rounds.current.changed.append(queue[-1])

    def next_hops_changed(self) -> None:
        self.triage.outdated = True

    def own_routes_changed(self, prefixes: list[Prefix]) -> None:
        table, asn = self._site.own_rib.table, self._site.config.controller.asn
        for prefix in prefixes:
            originated = prefix != self.fib.default_route and any(
                route.session.neighbour is self.out.neighbour
                and not without_prepends(route.attributes.as_path, asn)
                for route in table.get(prefix, NO_ROUTES).routes
            )
            if originated != (prefix in self._own):
                self._own ^= {prefix}
                self._locals_changed = True

    def restart(self) -> None:
        """The session has begun or ended. The router may have kept its entries, or not."""
        self.fib.begin_session(dict(self.fib.everything))
        self._swept = self.rounds.announced = False
        self.start_over()

    def start_over(self) -> None:
        self._task = None
        self.rounds.start_over()

    def refresh(self) -> None:
        self._refresh = True

    def adopt(self, found: Found, now: float) -> None:
        if not self.miss_switch:
            deque(self.misses.adopt(found.get(self.misses.table, {})), maxlen=0)
        self.rounds.strangers |= self.misses.tag in self.tags.pool.resting
        self.misses.claim(now, adopting=True)

    def resize(self, fib_size: int) -> None:
        """A FIB that shrinks is over its size until a round has emptied it."""
        self.router = self.router.model_copy(update={"fib_size": fib_size})
        self.fib.limit = fib_size - 1
        self.start_over()

    def export(self) -> Iterator[tuple[Prefix, Address | None]]:
        """The entries that the router holds now, each with its next hop, or None for a hole."""
        next_hops = dict(self.labels.next_hops)
        return ((prefix, next_hops.get(label)) for prefix, label in self.fib.everything.items())

    def inherit(self, entries: Iterable[tuple[Prefix, Address | None]]) -> None:
        """Keep what another controller exported. Call it before the peers' tables are in."""
        labelled = {p: MISS if hop is None else self.labels.of(hop) for p, hop in entries}
        # In a pair, the router's entries may be the partner's by now.
        if len(labelled) <= self.fib.limit and not (self.rounds.announced or self.rounds.paused):
            self.fib.inherited = {p: v for p, v in labelled.items() if p not in self.fib.everything}

    # Time and bulk work

    def tick(self, now: float) -> None:
        self.rounds.now = now
        self.misses.claim(now)
        if self.miss_switch:
            self.misses.tables.reconcilers[0].retry(now)
        self._rewrite |= self.misses.moved()
        if now >= self._second_ends:
            self._second_ends, self.rounds.this_second = now + 1, 0
            self.triage.outdated = True
            used = {self.fib.next_hop(label) for label in {*+self.fib.uses, *self.triage.in_use()}}
            for tag in self.tags.by_mac.values():
                if tag.address in used:
                    tag.idle_since = now

    def work(self, limit: int, now: float) -> bool:
        self.rounds.now = now
        worked = now >= self.rounds.stalled_until and self.fib.settle(now, limit * 5)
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
        self.triage.replaced(self.rounds.now, self.fib.settled_after(0, self.rounds.now))
        if change := self.triage.most_urgent(AT_LEISURE):
            self._apply(change, min(limit, _BATCH))
        return change is not None

    def _next_task(self) -> Iterator[None] | None:
        if self._locals_changed:
            return self._update_locals()
        if self.out.neighbour.session is None:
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
            loading = any(n.loading and not n.is_router for n in self._site.neighbours.values())
            loading &= not self.misses.complete  # only a new controller knows too little
            return None if loading or self.out.unresolved or self.misses.unread else self._sweep()
        if self.misses.adopted_locals and not self.out.neighbour.loading:
            return self.misses.drop_old_locals(self.table)
        return self.rounds.next_task()

    def _update_locals(self) -> Iterator[None]:
        self._locals_changed = False
        table = self.table
        # A recording has no segment.
        segment = self._site.config.subnets if self._site.import_policy.checks else []
        local = {*of_family([*self.router.local_prefixes, *segment], table.family), *self._own}
        changed = sorted(local ^ table.local)
        table.set_local(local)
        # From here on nothing is lost if a new session cuts the task short.
        for prefix in changed:
            action = NO_ROUTE if prefix in local else self.misses.action(self.out.sent.get(prefix))
            self.misses.put(prefix, action)
        self._note(changed)
        for prefix in changed:
            for inside in table.inside(prefix):
                self._note(inside)
                self.rounds.count(len(inside), self.rounds.now)
                yield from pauses(len(table.shard(prefix)))

    def _send_default(self) -> Iterator[None]:
        self.fib.send_default()
        yield

    def _repair(self, queue: deque[list[Prefix]]) -> Iterator[None]:
        fib, table = self.fib, self.table
        for prefix in queue[0] if fib.entries or table.local else ():
            fib.resend(prefix)
            for repair in repairs(fib.entries, table, prefix, lambda: self.rounds.room > 0):
                if repair:
                    self.rounds.damage += 1 + self._served_by(repair[0])
                    self.counts["repairs"] += 1
                    fib.set(*repair)
                yield
            if is_pinned(table, prefix) and prefix not in fib.entries.labels:
                self.rounds.damage += self.fib.limit
            yield
        queue.popleft()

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
        sent = self.out.sent
        for shard in self.table.shards if len(self.table) != len(sent) else ():
            for prefix in list(shard):
                if prefix not in sent:
                    self.routes_changed({None: [prefix]}, self.rounds.now)
                yield
        yield from self.misses.drop_orphans(self.table)
        self._swept = True
