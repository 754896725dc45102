"""The engine on recorded BGP, with a switch that takes every write and a router that listens."""

import csv
import gc
import random
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

from supercharger.bgp import recordings
from supercharger.bgp.recordings.choices import seems_internal
from supercharger.bgp.recordings.records import is_own, preference
from supercharger.core.dataplane.entries import Found
from supercharger.core.dataplane.reconciler import Result, Write, no_entries
from supercharger.core.dataplane.trace import Exit, changed, follow, resolve
from supercharger.core.engine import IDLE_AFTER_TOO_MANY_PREFIXES_S, engine_for
from supercharger.core.outputs import Notice
from supercharger.core.routing.as_links import crosses, format_link
from supercharger.core.swift.feature import Inference
from supercharger.errors import InputError
from supercharger.model.addresses import (
    Address,
    Family,
    Mac,
    Prefix,
    format_address,
    format_prefix,
    of_family,
)
from supercharger.model.events import (
    ArpSeen,
    BgpEvent,
    EndOfRib,
    Ignored,
    SessionUp,
    Update,
    VrpsChanged,
)
from supercharger.model.routes import Attributes
from supercharger.replay import settings
from supercharger.replay.settings import ROUTER, ROUTER_PORT, Options
from supercharger.replay.tables import GAP_S, Dump, Succession

_SLICE = 1000
_DUMP_CHUNK = 700_000


class Replay:
    def __init__(self, options: Options, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._warned: set[str] = set()
        self.now = 0.0
        self.engine = engine_for(settings.config_for(options), self.now)
        self.as_recorded, self.families = options.as_recorded, options.families
        self._real = options.config
        self._succession = Succession(self.engine.site)
        self._router_ids: dict[Address, int] = {}
        self._preferences: set[int] = set()
        self._unused: set[str] = set()
        """What the files hold that only `as_recorded` would use."""
        self._hops: set[Address] = set()
        self.engine.site.import_policy.checks = False
        self._drop_invalid = options.drop_invalid
        if options.vrps is not None:
            self.engine.rpki(VrpsChanged(options.vrps))
        self.switch = no_entries()
        self.fib: dict[Prefix, Address] = {}
        self.frozen = False
        self._skipped: Counter[str] = Counter()
        self.urgent_writes = 0
        self.reroutes: list[dict[str, Any]] = []
        self.engine.swift.on_inference = self._note
        self._peers: dict[Mac, Address] = {}
        self._outs = list(self.engine.role.routers.values())
        self.caches = {cache.table.family: cache for cache in self.engine.caches.values()}
        for cache in self.caches.values():
            cache.rounds.paused = True
        self.engine.switch_connected(0, self.switch)
        self._router_is_up = False

    def _connect_router(self) -> None:
        """As late as can be: one sweep of a table costs less than a backlog of all its changes."""
        for family in () if self._router_is_up else self.engine.config.families:
            self.engine.bgp(SessionUp(ROUTER, family=family), self.now)
            self.engine.bgp(EndOfRib(ROUTER, family), self.now)
        self._router_is_up = True

    def read(self, path: Path, warn: Callable[[str], None]) -> Iterable[recordings.Entry]:
        return recordings.read_entries(path, warn, self.as_recorded, self.families)

    def play(self, paths: Iterable[Path]) -> None:
        """Feed the files to the engine, in the order given."""
        files = recordings.files_in(paths, self._warn)
        self.play_records(self.read(f, self._warn) for f in files)
        self.check_input(files)

    def check_input(self, files: Sequence[Path]) -> None:
        """Refuse files that gave no route, and warn of what they hold that was not used."""
        names = f"{files[0]}" + (f" and {len(files) - 1} more" if files[1:] else "")
        if not (self._preferences or self.engine.site.own_rib.table):
            other = next((family for family in Family if self._skipped[family]), None)
            if other is None:
                raise InputError(f"{names}: nothing was read: no route.\n{recordings.HOW_TO_DUMP}")
            self._warn(
                f"{names}: every route is an {other.label} one, and was skipped. "
                f"Give --family {other} to use them."
            )
        unused = self._unused | ({"local preferences"} if len(self._preferences) > 1 else set())
        if unused and not self.as_recorded:
            self._warn(
                f"{names}: has {' and '.join(sorted(unused))}, which are not taken as such. "
                "If this is your router's own table, give --as-recorded."
            )

    def play_records(self, files: Iterable[Iterable[recordings.Entry]]) -> None:
        collecting = gc.isenabled()
        gc.disable()
        try:
            for records in files:
                self._play(records)
            self._end_tables()
            self.settle()
            # No more news is coming, so there is no reason to put off new link codes.
            if self.engine.config.swift.enabled and self.engine.swift.outdated:
                self.engine.swift.start_census()
                self.settle()
            self.engine.role.peer_changed()
            self.settle()
        finally:
            if collecting:
                gc.enable()

    def _play(self, records: Iterable[recordings.Entry]) -> None:
        dump, in_table = Dump(), False
        for time, asn, in_dump, event in records:
            if isinstance(event, recordings.Rows) or (in_dump and type(event) is Update):
                # A table is one state, however long it took to write.
                if time > self.now:
                    if in_table and time > self.now + GAP_S:
                        self._end_dump(dump)
                    self.now = time
                in_table = True
                if isinstance(event, recordings.Rows):
                    dump.add_rows(event)
                else:
                    dump.add(event, asn)
                if dump.size >= _DUMP_CHUNK:
                    self._load(dump)
            elif type(event) is Ignored:
                self._skipped[event.kind] += event.number
            else:
                if in_table:
                    self._end_dump(dump)
                    in_table = False
                if isinstance(event, recordings.TableHead):
                    self._succession.has_head = True
                    self._router_ids |= event.router_ids
                    self.as_recorded |= event.shows_choices
                else:
                    self._advance_to(time)
                    self._receive(event, asn)
        self._end_dump(dump)

    def _load(self, dump: Dump) -> None:
        for update, asn in dump.take():
            if self.as_recorded and is_own(update.neighbour) and update.attributes:
                self._connect_router()
                update = Update(ROUTER, Attributes(ROUTER, ()), update.announced)
            self._succession.add(update)
            self._receive(update, asn)

    def _end_dump(self, dump: Dump) -> None:
        self._load(dump)
        site = self.engine.site
        # None of this is news of a failure, so Swift is not to hear of it.
        listener, site.import_policy.on_withdrawn = site.import_policy.on_withdrawn, None
        for update in self._succession.end(self.now):
            self.engine.bgp(update, self.now)
        # The router uses its own route, whatever a peer says.
        for prefix in [prefix for prefix in site.own_rib.table if prefix in site.rib.table]:
            for route in site.rib.table[prefix].routes:
                self.engine.role.routes_changed(
                    site.rib.replace(route.session.neighbour, None, [prefix])
                )
        site.import_policy.on_withdrawn = listener

    def _advance_to(self, time: float) -> None:
        """What arrives within one second is merged, whatever the precision of the format."""
        if int(time) > self.now:
            self._end_tables()
            self.settle()
            self.now = int(time)

    def _receive(self, event: BgpEvent, asn: int) -> None:
        address = event.neighbour
        if type(event) is Update and event.attributes and event.announced and address != ROUTER:
            attributes = event.attributes
            self._preferences.add(preference(attributes))
            peer = self.engine.neighbours.get(address)
            connected = peer is not None and peer.session is not None
            if not (connected or self._connect(address, asn, attributes)):
                return
            if (hop := attributes.next_hop) == address:
                pass
            elif self.as_recorded and not is_own(hop):
                self._locate(hop)
            else:
                self._unused.update(() if is_own(hop) else ["next hops other than their senders"])
                event = event._replace(attributes=attributes._replace(next_hop=address))
        self.engine.bgp(event, self.now)

    def _note(self, inference: Inference) -> None:
        peer, links, withdrawals = inference
        self.reroutes.append({"peer": peer.name, "links": links, "withdrawals": withdrawals})

    def _connect(self, address: Address, asn: int, route: Attributes) -> bool:
        """False if the config keeps this peer's routes from the router."""
        engine = self.engine
        if peer := engine.neighbours.get(address):
            idle = self.now < peer.failed_at + IDLE_AFTER_TOO_MANY_PREFIXES_S
            if idle and "max_prefixes" in peer.last_error:
                return False
        else:
            real = settings.configured_peer(self._real, address) if self._real else None
            heard = self._real.routers[0].peers if self._real else None
            if real and heard is not None and real.name not in heard:
                return False
            if self._real and not real:
                text = "is no peer in the config. Its routes count, under [policy] alone."
                self._warn(f"{format_address(address)} {text}")
            peer = engine.role.add_peer(
                settings.peer_for(address, asn, real, self._drop_invalid), self.now
            )
            peer.as_recorded = self.as_recorded
            peer.internal |= self.as_recorded and not real and seems_internal(asn, route)
            self._unused.update(["a router's own routes"] if is_own(address) else ())
            self._locate(address)
        router_id = self._router_ids.get(address, 0) if self.as_recorded else 0
        engine.bgp(SessionUp(address, router_id), self.now)
        return True

    def _locate(self, hop: Address) -> None:
        """Each next hop has a port of its own, and that number for a MAC."""
        if hop not in self._hops:
            self._hops.add(hop)
            number = len(self._hops)
            self._peers[number] = hop
            self.engine.adjacencies.learn(ArpSeen(hop, mac=number, port=number))

    def _end_tables(self) -> None:
        """A session counts as whole once time moves on."""
        for peer in self.engine.neighbours.values():
            if peer.loading:
                self.engine.bgp(EndOfRib(peer.address), self.now)

    def wait(self, seconds: float) -> None:
        self.now += seconds
        self.settle()

    def settle(self) -> None:
        """Let the engine finish all that it can do at this moment."""
        engine = self.engine
        self._connect_router()
        engine.tick(self.now)
        # Link codes first, so that the router is sent a table once and not twice.
        while engine.swift.work(_SLICE, self.now):
            pass
        while engine.work(_SLICE, self.now, lambda _: True) | self._write():
            for output in engine.outbox.take():
                if isinstance(output, Update):
                    self._tell_router(output)
                elif isinstance(output, Notice) and output.level != "info":
                    self._warn_once(output.text)

    def _warn_once(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            self._warn(text)

    def _tell_router(self, update: Update) -> None:
        if update.neighbour not in self.engine.role.routers or self.frozen:
            return
        for prefix in update.withdrawn:
            self.fib.pop(prefix, None)
        if update.attributes:
            self.fib.update(dict.fromkeys(update.announced, update.attributes.next_hop))

    def _write(self) -> bool:
        reconciler = self.engine.tables.reconcilers[0]
        urgent = reconciler.take_urgent()
        self.urgent_writes += len(urgent)
        wrote = self._apply(urgent)
        while self._apply(reconciler.take_bulk(_SLICE)):
            wrote = True
        return wrote

    def _apply(self, writes: list[Write]) -> bool:
        for _, table, key, action in writes:
            if action is None:
                del self.switch[table][key]
            else:
                self.switch[table][key] = action
        if writes:
            self.engine.written(0, [(write, Result.DONE) for write in writes], self.now)
        return bool(writes)

    def fill_cache(
        self, traffic: Mapping[Address, int], family: Family = Family.IPV4
    ) -> dict[str, Any]:
        """Run a round of the cache on the table as it stands."""
        from supercharger.planning.misses import fill

        fill(self.caches[family], traffic, self.wait)
        return {
            "entries": len(of_family(self.fib, family)),
            "miss_share": self.caches[family].rounds.miss_share,
        }

    def summary(self) -> dict[str, int]:
        peers = [out.neighbour for out in self.engine.role.peers.values()]
        tags = [tag for out in self._outs for tag in out.tags.by_mac.values() if tag.routes]
        return {
            "prefixes": len(self.engine.rib.table),
            "routes": sum(peer.prefixes for peer in peers),
            "peers": len({peer.name for peer in peers if peer.prefixes}),
            "skipped_ipv6": self._skipped[Family.IPV6],
            "protected": sum(out.protected for out in self._outs),
            "backup_groups": len({tag.group for tag in tags}),
            "coded_links": len({detour.code for tag in tags for detour in tag.detours}),
            "virtual_next_hops": len(tags),
            "rejected": sum(
                out.neighbour.rejected.total() for out in self.engine.role.peers.values()
            ),
            "own_routes": len(self.engine.site.own_rib.table),
        }

    def fail_peer(self, address: Address) -> int:
        """Take a peer down, with the router's FIB frozen. Returns the writes that it took."""
        # By the config, two recorded sessions can be one peer's.
        real = self._real and settings.configured_peer(self._real, address)
        sessions = real.channel_addresses.values() if real else [address]
        if not (sessions := [each for each in sessions if each in self.engine.role.peers]):
            known = ", ".join(map(format_address, sorted(self.engine.role.peers))) or "none"
            kind = " or ".join(family.label for family in self.families)
            raise InputError(
                f"--fail-peer: {format_address(address)} sent no {kind} route. The peers: {known}"
            )
        self.frozen = True
        before = self.urgent_writes
        for session in sessions:
            # As when BFD fails: routes that others send with this next hop are of no use either.
            peer = self.engine.neighbours[session]
            self.engine.liveness.fail(peer, "staged failure", self.now, vanished=True)
        self._write()
        return self.urgent_writes - before

    def fail_link(self, one: int, other: int) -> int:
        """Withdraw every route that crosses an AS link. Returns the writes that it caused."""
        rib = self.engine.rib
        failed = {
            routes: [r for r in routes.usable() if crosses(r.attributes.as_path, (one, other))]
            for routes in rib.sets.values()
        }
        lost = [(route, prefix) for prefix, routes in rib.table.items() for route in failed[routes]]
        if not lost:
            raise InputError(f"--fail-link: no route crosses the link {format_link((one, other))}")
        return self.withdraw([(route.session.neighbour.address, prefix) for route, prefix in lost])

    def end_bursts(self) -> None:
        """Let the recording's own last withdrawals leave the window, so that a burst is its own."""
        self.wait(self.engine.config.swift.window_s + 1)

    def withdraw(self, routes: list[tuple[Address, Prefix]]) -> int:
        """Withdraw peers' prefixes in shuffled order, with the router's FIB frozen."""
        self.end_bursts()
        self.frozen = True
        before = self.urgent_writes
        random.Random(0).shuffle(routes)
        for peer, prefix in routes:
            self.engine.bgp(Update(peer, None, (), (prefix,)), self.now)
            if self.engine.tables.reconcilers[0].has_urgent:
                self._write()
        return self.urgent_writes - before

    def exit(self, next_hop: Address, switch: Found | None = None) -> Address | None:
        """The real next hop that a packet for this one leaves by, or None if it is lost."""
        if (mac := resolve(self.switch, self._outs[0].tags.number, next_hop)) is not None:
            way = follow(switch or self.switch, ROUTER_PORT, mac).exit
            if not isinstance(way, Exit):
                return None
            next_hop = self._peers[way.mac]
        hop = self.engine.hops.by_address.get(next_hop)
        alive = hop and not hop.dead and any(peer.session for peer in hop.peers)
        return next_hop if alive else None

    def exits(self, next_hop: Address) -> tuple[Address | None, Address | None]:
        """That next hop, and the one that would take over."""
        if (first := self.exit(next_hop)) is None or first == next_hop:
            return first, None
        # Ask the engine what it would write if it failed, and follow the packet again.
        backup = self.exit(next_hop, changed(self.switch, self.engine.failover_plan(first)))
        return first, None if backup == first else backup

    def write_routes(self, file: TextIO) -> None:
        """The router's FIB as CSV, each entry followed through the switch."""
        exits = {
            next_hop: [
                "" if peer is None else format_address(peer) for peer in self.exits(next_hop)
            ]
            for next_hop in set(self.fib.values())
        }
        for cache in self.caches.values():
            if cache.misses.next_hop:
                exits[cache.misses.next_hop] = ["switch", ""]
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(("prefix", "next_hop", "backup"))
        writer.writerows((format_prefix(p), *exits[self.fib[p]]) for p in sorted(self.fib))
