"""A router with a small FIB carries skewed traffic whose hot set shifts. Then a peer fails."""

import json
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from supercharger.config.cache import CacheConfig
from supercharger.errors import RunError
from supercharger_lab.addresses import BACKUP, CONTROLLER, PREFERRED, ROUTER
from supercharger_lab.cache import destinations, ledger
from supercharger_lab.cache.destinations import Destination
from supercharger_lab.cache.fib_watch import FibWatch
from supercharger_lab.cache.stream import Stream
from supercharger_lab.infra import isolation, network
from supercharger_lab.infra.redundancy import Redundancy
from supercharger_lab.inputs import flows
from supercharger_lab.inputs.flows import Flow
from supercharger_lab.inputs.tables import Table
from supercharger_lab.lab import Lab, NotConvergedError
from supercharger_lab.measure.results import Measurement, Result
from supercharger_lab.measure.trial import Trial
from supercharger_lab.nodes.controller import Controller
from supercharger_lab.scenarios import failover
from supercharger_lab.settings import Settings, Side

EXPORTER = "softflowd"

_IN_FLIGHT_S = 1.0
"""A packet that has not come after this long is lost."""


@dataclass(frozen=True)
class Options:
    fib_size: int
    """For each family."""
    miss_switch: bool
    rounds: int
    """Of the cache, for each hot set."""
    packets_a_second: int
    during_round: bool
    seed: int


def run(table: Table, settings: Settings, options: Options) -> Result:
    """Alone, the router holds the full table, and only the failure is measured."""
    prefixes = table.prefixes()
    probed = flows.across(table, settings.flows)
    sides = {}
    details: dict[str, Any] = {}
    if Side.ALONE in settings.sides:
        sides[Side.ALONE] = isolation.run(failover.measure, Side.ALONE, table, settings, probed)
    if Side.SUPERCHARGED in settings.sides:
        targets = destinations.choose(table, options.seed)
        sides[Side.SUPERCHARGED], details = isolation.run(
            _measure, table, settings, options, probed, targets
        )
    notes, violations = (list(_notes(details)), list(_violations(details))) if details else ([], [])
    return Result("cache", table.name, len(prefixes), settings, sides, details, notes, violations)


def _measure(
    table: Table,
    settings: Settings,
    options: Options,
    probed: Sequence[Flow],
    targets: list[Destination],
) -> tuple[Measurement, dict[str, Any]]:
    shape = Redundancy(fib_size=options.fib_size, miss_switch=options.miss_switch)
    lab = Lab(Side.SUPERCHARGED, table, settings, shape)
    (controller,) = lab.controllers
    watch = FibWatch(lab.processes, lab.network.node(ROUTER))
    _load(lab, controller)
    _export(lab)
    details = _stream(lab, controller, watch, options, targets)

    trial = Trial(lab, probed)
    if options.during_round:
        lab.wait_for_work("a round", lambda: _state(controller) == "moving")
    state = _state(controller)
    cut = trial.cut_preferred()
    measured = trial.finish(
        cut, partial(_converge, lab, controller), BACKUP, true_bfd_failures=len(settings.families)
    )
    return measured.adding(switch_failover=controller.last_failover(), cache_at_cut=state), details


def _state(controller: Controller) -> str:
    states: list[str] = [cache["state"] for cache in controller.caches()]
    return "moving" if "moving" in states else states[0]


def _load(lab: Lab, controller: Controller) -> None:
    lab.say("the peers play their routes, and the switch gets every prefix")
    for player in lab.players.values():
        player.play()
    lab.wait_for_work("the tables", controller.is_loaded)
    _rounds(lab, controller, 1)
    lab.wait_for_sessions()


def _rounds(lab: Lab, controller: Controller, count: int) -> None:
    first = max(cache["rounds"] for cache in controller.caches())
    for done in range(first + 1, first + count + 1):
        lab.wait_for_work("a round of the cache", partial(_has_done, controller, done))
        took_s = max(cache["last_round_s"] for cache in controller.caches())
        lab.say(f"round {done} took {took_s} s")


def _has_done(controller: Controller, rounds: int) -> bool:
    return all(cache["rounds"] >= rounds for cache in controller.caches())


def _export(lab: Lab) -> None:
    """NetFlow v9 about what enters the router, each flow after a second at most."""
    host = CONTROLLER.address_in(lab.settings.families[0])
    collector = f"[{host}]:{CacheConfig().netflow_port}"
    options = f"-d -i router-eth1 -v 9 -n {collector} -m 100000 -t maxlife=1 -t expint=1 -c none"
    command = [EXPORTER, *options.split(), "-p", str(isolation.RUN / "exporter.pid")]
    lab.processes.start("exporter", lab.network.node(ROUTER), command)


def _stream(
    lab: Lab, controller: Controller, watch: FibWatch, options: Options, targets: list[Destination]
) -> dict[str, Any]:
    lab.say(f"skewed traffic to {len(targets):,} addresses, for {options.rounds} rounds")
    before = watch.count()
    stream = Stream(lab.processes, lab.network, targets, options.packets_a_second)
    lab.processes.wait(
        "NetFlow", lambda: all(each["traffic_bytes"].get("netflow") for each in controller.caches())
    )
    _rounds(lab, controller, options.rounds)
    shift = stream.shift()
    lab.say(f"the hot set shifts, for {options.rounds} more rounds")
    _rounds(lab, controller, options.rounds)

    sent, after = stream.sent(), watch.count()
    time.sleep(_IN_FLIGHT_S)
    arrivals, sink_drops = stream.arrivals()
    defaults = _defaults(controller)
    known = json.loads(network.run(lab.network.node(ROUTER), "ip -json neighbour show"))
    tags = {each.get("lladdr") for each in known if each["dst"] in defaults}
    misses = {number for number, mac in stream.macs().items() if mac in tags}
    return {
        "fib_size": options.fib_size,
        "miss_switch": options.miss_switch,
        "router_fib_peak": after.peak,
        "cache_changes": after.changes - before.changes,
        "shift_s": round((shift - sent[0].at) / 1e9, 1),
        "stream_sink_drops": sink_drops,
        **ledger.judge(targets, sent, arrivals, misses),
    }


def _defaults(controller: Controller) -> set[str]:
    return {each["default_next_hop"] for each in controller.caches()}


def _converge(lab: Lab, controller: Controller) -> float:
    """The cache never stops changing. It has converged when nothing leads to the dead peer."""

    def done() -> bool:
        unwritten = any(cache["unwritten"] for cache in controller.caches())
        if lab.routes_from(PREFERRED) or unwritten or not controller.is_idle():
            return False
        lab.fib.read()
        only_default = lab.fib.virtual.keys() == _defaults(controller)
        dead = map(PREFERRED.address_in, lab.settings.families)
        return only_default and lab.fib.next_hops.keys().isdisjoint(dead)

    try:
        lab.wait_for_work(f"the router to forget {PREFERRED.name}", done)
    except RunError as error:
        lab.processes.check()
        raise NotConvergedError(str(error)) from None
    return time.time()


def _notes(details: dict[str, Any]) -> Iterator[str]:
    yield (
        f"Before the failure, the router held at most {details['router_fib_peak']:,} of its "
        f"{details['fib_size']:,} entries, and made {details['cache_changes']:,} changes."
    )
    yield (
        f"Of {details['sent']:,} packets, {details['lost']:,} were lost and "
        f"{details['misrouted']:,} misrouted."
    )
    for kind in "hit", "miss":
        if delay := details["delay_ms"][kind]:
            yield (
                f"A {kind} took {delay['median']:.2f} ms (median of {delay['packets']:,}; "
                f"99% within {delay['p99']:.2f} ms)."
            )
    shares = " ".join(f"{each['share']:.0%}" for each in _spaced(details["miss_share"]))
    yield f"Misses over time, with the shift after {details['shift_s']:.0f} s: {shares}"


def _spaced(seconds: list[dict[str, float]], most: int = 16) -> list[dict[str, float]]:
    return seconds[:: -(-len(seconds) // most)]


def _violations(details: dict[str, Any]) -> Iterator[str]:
    if details["router_fib_peak"] > details["fib_size"]:
        yield f"The router held {details['router_fib_peak']:,} entries, more than its FIB's size."
    for key in "lost", "misrouted":
        if details[key]:
            yield f"{details[key]:,} packets were {key} while the cache changed."
