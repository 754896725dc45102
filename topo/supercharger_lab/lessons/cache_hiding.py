"""Lesson 4: the student's function chooses the router's entries for the real engine."""

from collections.abc import Mapping
from pathlib import Path

from supercharger.model.addresses import (
    Prefix,
    around,
    first_address,
    format_prefix,
    make_prefix,
    parse_prefix,
)
from supercharger.replay import Options
from supercharger_lab.addresses import BACKUP
from supercharger_lab.infra.redundancy import Redundancy
from supercharger_lab.lab import Lab
from supercharger_lab.lessons import grafts, prompt, tables
from supercharger_lab.lessons.arrivals import Arrivals, carry_only_announced
from supercharger_lab.lessons.tables import CACHE_EXITS, CACHE_TRAFFIC, PEER_NAMES
from supercharger_lab.lessons.work import Finding, Work
from supercharger_lab.settings import Settings, Side

_FILE = "chooser.py"
_ROOM = 6
_FIB_SIZE = _ROOM + 1  # The default route takes an entry.
_MOST_MISSED = 0.25
_TRAFFIC = {
    "the lesson's traffic": CACHE_TRAFFIC,
    "198.19.0.0/16 at 3,000": CACHE_TRAFFIC | {parse_prefix("198.19.0.0/16"): 3000},
}


def start(work: Work, settings: Settings) -> None:
    file = work.file(_FILE)

    def try_out() -> None:
        """The controller would only log a mistake in the function."""
        labels = {prefix: peer.port for prefix, peer in CACHE_EXITS.items()}
        grafts.chosen(file, labels, CACHE_TRAFFIC, _ROOM)

    try_out()
    shape = Redundancy(fib_size=_FIB_SIZE, program=grafts.program("chooser", file))
    lab = Lab(Side.SUPERCHARGED, tables.for_cache(), settings, shape)
    (controller,) = lab.controllers
    arrivals = Arrivals(lab.network, [first_address(prefix) + 1 for prefix in CACHE_EXITS])
    carry_only_announced(lab.network, {p: (e.name, BACKUP.name) for p, e in CACHE_EXITS.items()})
    for player in lab.players.values():
        player.play()
    lab.wait_for_work("the tables", controller.is_loaded)

    def load() -> None:
        """Wait until the router holds what your chooser.py chooses."""
        try_out()
        # A round that is under way may have read the file before it was saved.
        enough = controller.cache()["rounds"] + 2
        lab.wait_for_work("a round of the cache", lambda: controller.cache()["rounds"] >= enough)
        cache = controller.cache()
        print(f"The router has {cache['entries']} entries. Misses: {cache['miss_share']:.1%}")

    load()
    prompt.stay_up(work, lab.network, arrivals.probe, load)


def check(work: Work) -> list[Finding]:
    file = work.file(_FILE)
    return [each for name, traffic in _TRAFFIC.items() for each in _check(file, name, traffic)]


def _check(file: Path, name: str, traffic: Mapping[Prefix, int]) -> list[Finding]:
    replay = tables.replayed(tables.for_cache(), Options(fib_size=_FIB_SIZE))
    with grafts.chooser(file, traffic):
        share = replay.fill_cache({})["miss_share"]
    (cache,) = replay.caches.values()
    hidden = []
    for prefix, right in CACHE_EXITS.items():
        host = make_prefix(first_address(prefix), 32)
        entry = next(cover for cover in around(host) if cover in replay.fib)
        if replay.fib[entry] != cache.misses.next_hop:
            peer = PEER_NAMES.get(replay.exits(replay.fib[entry])[0])
            if peer != right.name:
                hidden.append(
                    f"{format_prefix(entry)} hides {format_prefix(prefix)}: "
                    f"it goes to {peer} instead of {right.name}"
                )
    missed = [f"{share:.1%} miss"] if share > _MOST_MISSED else []
    return [
        Finding(f"with {name}, every prefix leaves by the right peer", hidden),
        Finding(f"with {name}, at most {_MOST_MISSED:.0%} of the bytes miss", missed),
    ]
