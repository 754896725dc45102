"""Lesson 3: the student's function names the failed link for the real engine."""

import random
import time
from collections import Counter
from pathlib import Path

from supercharger.config.swift import SwiftConfig
from supercharger.core.routing.as_links import Link, crosses, format_link
from supercharger.errors import InputError
from supercharger.model.addresses import Prefix, first_address, parse_address
from supercharger.replay import Options
from supercharger_lab.addresses import BACKUP, PREFERRED
from supercharger_lab.infra.redundancy import Redundancy
from supercharger_lab.lab import Lab
from supercharger_lab.lessons import grafts, prompt, tables
from supercharger_lab.lessons.arrivals import LOST, Arrivals
from supercharger_lab.lessons.tables import PEER_NAMES, SWIFT_PATHS
from supercharger_lab.lessons.work import Finding, Work
from supercharger_lab.nodes import blackhole
from supercharger_lab.settings import Settings, Side

_FILE = "inference.py"
_FAILING: Link = 64502, 64503
_CHECKED: tuple[Link, ...] = _FAILING, (64503, 64505), (64500, 64502)
_WITHDRAWALS_A_SECOND = 1000
_PROBED_EVERY = 250
_NOISE = 40
"""Withdrawals that have nothing to do with the failure. Real bursts always have some."""


def _burst(link: Link) -> tuple[list[Prefix], list[Prefix]]:
    """The prefixes that cross the link, shuffled, and a few that do not."""
    lost: list[Prefix] = []
    others: list[Prefix] = []
    for path, prefixes in SWIFT_PATHS.items():
        (lost if crosses(path, link) else others).extend(prefixes)
    random.Random(0).shuffle(lost)
    return lost, others[-_NOISE:]


def start(work: Work, settings: Settings) -> None:
    file, table = work.file(_FILE), tables.for_swift()
    lab = Lab(
        Side.SUPERCHARGED, table, settings, Redundancy(program=grafts.program("inference", file))
    )
    probed = table.prefixes()[::_PROBED_EVERY]
    arrivals = Arrivals(lab.network, [first_address(prefix) + 1 for prefix in probed])
    lab.load()
    lost, noise = _burst(_FAILING)

    def burst() -> None:
        """Fail the link 64502-64503, and show each second where 40 flows go."""
        if lab.routes_from(PREFERRED) < len(table.preferred.routes):
            raise InputError("The link has failed already. `exit`, and start the lesson again.")
        # A mistake in the function is better found here than by the controller.
        grafts.blamed(file, [grafts.Link(*_FAILING, 1, 1)], 1)
        behind = (first_address(prefix) + 1 for prefix in set(probed).intersection(lost))
        blackhole.prepare(lab.network.node(PREFERRED), behind)
        arrivals.sample()
        print(f"second  withdrawn  {PREFERRED.name}  {BACKUP.name}  {LOST}")
        began = lab.players[PREFERRED].lose([*noise, *lost], _WITHDRAWALS_A_SECOND) / 1e9
        for second in range(len(lost) // _WITHDRAWALS_A_SECOND + 2):
            time.sleep(max(0, began + second - time.time()))
            gone = len(table.preferred.routes) - lab.routes_from(PREFERRED)
            ways = Counter(arrivals.sample().values())
            counts = f"{ways[PREFERRED.name]:>8}{ways[BACKUP.name]:>8}{ways[LOST]:>6}"
            print(f"{second:>6}{gone:>11}{counts}", flush=True)

    prompt.stay_up(work, lab.network, burst)


def check(work: Work) -> list[Finding]:
    return [_check(work.file(_FILE), link) for link in _CHECKED]


def _check(file: Path, link: Link) -> Finding:
    """Play a burst up to the first inference, with the router frozen, and follow the packets."""
    replay = tables.replayed(tables.for_swift(), Options())
    lost, noise = _burst(link)
    first = [*noise, *lost][: SwiftConfig().infer_every]
    with grafts.inference(file):
        replay.withdraw([(parse_address(PREFERRED.address), prefix) for prefix in first])
    faults = []
    for path, prefixes in SWIFT_PATHS.items():
        peer = PEER_NAMES.get(replay.exits(replay.fib[prefixes[0]])[0])
        which = f"AS{path[-1]}'s {len(prefixes):,} prefixes"
        if crosses(path, link) and peer != BACKUP.name:
            faults.append(f"{which} still go into the failed link")
        elif not crosses(path, link) and peer != PREFERRED.name:
            faults.append(f"{which} were moved, although their path is sound")
    if faults:
        named = [format_link(each) for reroute in replay.reroutes for each in reroute["links"]]
        faults.insert(0, f"the engine rerouted round {', '.join(named) or 'no link'}")
    return Finding(f"when {format_link(link)} fails, just what crosses it is rerouted", faults)
