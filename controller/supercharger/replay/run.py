"""The engine on recorded BGP, with a switch that takes every write and a router that listens."""

import csv
import gc
import random
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TextIO

from supercharger.bgp import recordings
from supercharger.config import Config, Peer, Router, Switch, schema
from supercharger.config.cache import CacheConfig
from supercharger.config.swift import SwiftConfig
from supercharger.core.dataplane.reconciler import Result, Write, no_entries
from supercharger.core.dataplane.trace import Exit, changed, follow, resolve
from supercharger.core.engine import engine_for
from supercharger.core.outputs import Notice
from supercharger.core.routing.as_links import crosses, format_link
from supercharger.core.swift.feature import Inference
from supercharger.errors import InputError
from supercharger.model.addresses import (
    Address,
    Mac,
    Prefix,
    format_address,
    format_prefix,
    parse_address,
    parse_prefix,
)
from supercharger.model.events import (
    ArpSeen,
    BgpEvent,
    EndOfRib,
    Ignored,
    SessionDown,
    SessionUp,
    Update,
)
from supercharger.model.routes import Attributes

# No recorded peer has an address in 240.0.0.0/4, which is reserved.
_SUBNET = parse_prefix("240.0.0.0/8")
_POOL = parse_prefix("240.1.0.0/16")
_CONTROLLER = parse_address("240.0.0.2")
_ROUTER = parse_address("240.0.0.1")
_ROUTER_PORT = 0
_SLICE = 1000
_DUMP_CHUNK = 700_000


@dataclass(frozen=True)
class Options:
    virtual_next_hops: int = Router.model_fields["max_virtual_next_hops"].default
    backup_group_size: int = schema.Controller.model_fields["backup_group_size"].default
    swift: bool = True
    fib_size: int | None = None
    chooser: Literal["optimal", "greedy"] = "optimal"


def _config(options: Options) -> Config:
    return Config.model_construct(
        controller=schema.Controller.model_construct(
            asn=0,
            address=_CONTROLLER,
            subnet=_SUBNET,
            virtual_next_hops=_POOL,
            backup_group_size=options.backup_group_size,
        ),
        # Recordings have no End-of-RIB for a hold-down to start from, or a load to end with.
        timers=schema.Timers(hold_down_s=0, max_hold_down_s=0, load_hold_s=0),
        swift=SwiftConfig(enabled=options.swift),
        cache=CacheConfig.model_construct(
            chooser=options.chooser, settle_time_s=0, quiet_s=0, router_writes_per_s=float("inf")
        ),
        switches=[Switch.model_construct(grpc="")],
        routers=[
            Router.model_construct(
                name="router",
                address=_ROUTER,
                port=_ROUTER_PORT,
                max_virtual_next_hops=options.virtual_next_hops,
                fib_size=options.fib_size,
            )
        ],
        peers=[],
    )


class _Dump:
    """A dump lists routes by prefix. Regrouped by peer and attributes, as BGP would send them,
    they take a fraction of the engine's calls."""

    def __init__(self) -> None:
        self._peers: dict[Address, tuple[int, dict[Prefix, Attributes | None]]] = {}
        self.size = 0

    def add(self, update: Update, asn: int) -> None:
        peer, attributes, prefixes, _ = update
        if peer not in self._peers:
            self._peers[peer] = asn, {}
        routes = self._peers[peer][1]
        for prefix in prefixes:
            routes[prefix] = attributes
        self.size += 1

    def take(self) -> Iterator[tuple[Update, int]]:
        self.size = 0
        for peer in list(self._peers):
            asn, routes = self._peers.pop(peer)
            # The readers share equal attributes, and an identity is quicker to hash.
            alike: dict[int, list[Prefix]] = defaultdict(list)
            for prefix, attributes in routes.items():
                alike[id(attributes)].append(prefix)
            for prefixes in alike.values():
                yield Update(peer, routes[prefixes[0]], prefixes), asn


class Replay:
    def __init__(self, options: Options, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._warned: set[str] = set()
        self.now = 0.0
        self.engine = engine_for(_config(options), self.now)
        self.engine.site.import_policy.checks = False
        self.switch = no_entries()
        self.fib: dict[Prefix, Address] = {}
        self.frozen = False
        self.skipped_ipv6 = 0
        self.urgent_writes = 0
        self.reroutes: list[dict[str, Any]] = []
        self.engine.swift.on_inference = self._note
        self._peers: dict[Mac, Address] = {}
        self._out = self.engine.role.routers[_ROUTER]
        self.cache = self.engine.caches.get(_ROUTER)
        if self.cache:
            self.cache.rounds.paused = True
        self.engine.switch_connected(0, self.switch)
        self.engine.bgp(SessionUp(_ROUTER), self.now)
        self.engine.bgp(EndOfRib(_ROUTER), self.now)

    def play(self, paths: Iterable[Path]) -> None:
        """Feed the files to the engine, in the order given."""
        self.play_records(recordings.read(path, self._warn) for path in paths)

    def play_records(self, files: Iterable[Iterable[recordings.Record]]) -> None:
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
            self._out.covers.outdate()
            self.settle()
        finally:
            if collecting:
                gc.enable()

    def _play(self, records: Iterable[recordings.Record]) -> None:
        dump = _Dump()
        for time, asn, in_dump, event in records:
            if in_dump and type(event) is Update:
                dump.add(event, asn)
                # A table is one state, however long it took to write.
                if time > self.now:
                    self.now = time
                if dump.size >= _DUMP_CHUNK:
                    self._load(dump)
            elif type(event) is Ignored:
                self.skipped_ipv6 += event.number if event.kind == "ipv6" else 0
            else:
                if dump.size:
                    self._load(dump)
                self._advance_to(time)
                self._receive(event, asn)
        self._load(dump)

    def _load(self, dump: _Dump) -> None:
        for update, asn in dump.take():
            self._receive(update, asn)

    def _advance_to(self, time: float) -> None:
        """What arrives within one second is merged, whatever the precision of the format."""
        if int(time) > self.now:
            self._end_tables()
            self.settle()
            self.now = int(time)

    def _receive(self, event: BgpEvent, asn: int) -> None:
        address = event.neighbour
        if type(event) is Update and event.attributes and event.announced:
            peer = self.engine.neighbours.get(address)
            if peer is None or peer.session is None:
                self._connect(address, asn)
            if event.attributes.next_hop != address:
                event = event._replace(attributes=event.attributes._replace(next_hop=address))
        self.engine.bgp(event, self.now)

    def _note(self, inference: Inference) -> None:
        peer, links, withdrawals = inference
        self.reroutes.append({"peer": peer.name, "links": links, "withdrawals": withdrawals})

    def _connect(self, address: Address, asn: int) -> None:
        engine = self.engine
        if address not in engine.neighbours:
            peer = Peer.model_construct(
                name=format_address(address),
                address=address,
                asn=asn or -1,
                export="none",
                max_prefixes=1 << 62,
            )
            engine.role.add_peer(peer, self.now)
            number = len(self._peers) + 1
            self._peers[number] = address
            engine.adjacencies.learn(ArpSeen(address, mac=number, port=number))
        engine.bgp(SessionUp(address), self.now)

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
        if update.neighbour != _ROUTER or self.frozen:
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

    def fill_cache(self, traffic: Mapping[Address, int]) -> dict[str, Any]:
        """Run a round of the cache on the table as it stands."""
        from supercharger.planning.misses import fill

        assert self.cache
        fill(self.cache, traffic, self.wait)
        return {"entries": len(self.fib), "miss_share": self.cache.rounds.miss_share}

    def summary(self) -> dict[str, int]:
        peers = [out.neighbour.prefixes for out in self.engine.role.peers.values()]
        tags = [tag for tag in self._out.tags.by_mac.values() if tag.routes]
        return {
            "prefixes": len(self.engine.rib.table),
            "routes": sum(peers),
            "peers": sum(map(bool, peers)),
            "skipped_ipv6": self.skipped_ipv6,
            "protected": self._out.protected,
            "backup_groups": len({tag.group for tag in tags}),
            "coded_links": len({detour.code for tag in tags for detour in tag.detours}),
            "virtual_next_hops": len(tags),
        }

    def fail_peer(self, address: Address) -> int:
        """Take a peer down, with the router's FIB frozen. Returns the writes that it took."""
        peer = self.engine.neighbours.get(address)
        if peer is None or peer.is_router:
            known = ", ".join(map(format_address, sorted(self._peers.values()))) or "none"
            raise InputError(
                f"--fail-peer: {format_address(address)} sent no IPv4 route. The peers: {known}"
            )
        self.frozen = True
        before = self.urgent_writes
        self.engine.bgp(SessionDown(address, "staged failure"), self.now)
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

    def withdraw(self, routes: list[tuple[Address, Prefix]]) -> int:
        """Withdraw peers' prefixes in shuffled order, with the router's FIB frozen."""
        # Let the recording's own last withdrawals leave the window, so that this burst is its own.
        self.wait(self.engine.config.swift.window_s + 1)
        self.frozen = True
        before = self.urgent_writes
        random.Random(0).shuffle(routes)
        for peer, prefix in routes:
            self.engine.bgp(Update(peer, None, (), (prefix,)), self.now)
            if self.engine.tables.reconcilers[0].has_urgent:
                self._write()
        return self.urgent_writes - before

    def exits(self, next_hop: Address) -> tuple[Address | None, Address | None]:
        """The peer that a packet for this next hop leaves by, and the one that would take over."""
        mac = resolve(self.switch, self._out.tags.number, next_hop)
        if mac is None:
            return self._if_up(next_hop), None
        way = follow(self.switch, _ROUTER_PORT, mac).exit
        if not isinstance(way, Exit):
            return None, None
        peer = self._peers[way.mac]
        # Ask the engine what it would write if that peer failed, and follow the packet again.
        way = follow(changed(self.switch, self.engine.failover_plan(peer)), _ROUTER_PORT, mac).exit
        backup = self._peers[way.mac] if isinstance(way, Exit) else None
        return self._if_up(peer), None if backup == peer else self._if_up(backup)

    def _if_up(self, address: Address | None) -> Address | None:
        peer = None if address is None else self.engine.neighbours.get(address)
        return address if peer and peer.session else None

    def write_routes(self, file: TextIO) -> None:
        """The router's FIB as CSV, each entry followed through the switch."""
        exits = {
            next_hop: [
                "" if peer is None else format_address(peer) for peer in self.exits(next_hop)
            ]
            for next_hop in set(self.fib.values())
        }
        if self.cache and self.cache.misses.next_hop:
            exits[self.cache.misses.next_hop] = ["switch", ""]
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(("prefix", "next_hop", "backup"))
        writer.writerows((format_prefix(p), *exits[self.fib[p]]) for p in sorted(self.fib))
