"""Lesson 5: the student mends the pipeline's `outbound_policy` stage, and its entries."""

from typing import NamedTuple

from supercharger import pipelines
from supercharger.model.addresses import first_address, format_prefix, parse_prefix
from supercharger.pipelines import Pipeline
from supercharger_lab import progress
from supercharger_lab.addresses import BACKUP, PREFERRED
from supercharger_lab.lessons import entries, p4, prompt
from supercharger_lab.lessons.arrivals import Arrivals, carry_only_announced
from supercharger_lab.lessons.bench import Bench
from supercharger_lab.lessons.by_hand import ByHand
from supercharger_lab.lessons.work import Finding, Work
from supercharger_lab.settings import Settings

_STAGE, _ORDER = "outbound_policy.p4", "pipeline.p4"
_GIVEN, _GUARDS, _POLICIES = "route_server.txt", "guards.txt", "policies.txt"
_A, _B = PREFERRED.name, BACKUP.name
_WISHES = {443: _B, 22: _A}
_PORTS = 53, *_WISHES


class _Route(NamedTuple):
    virtual_next_hop: str
    announcers: tuple[str, ...]
    """The best first."""


_ROUTES = {
    parse_prefix("192.0.2.0/24"): _Route("10.0.128.1", (_A, _B)),
    parse_prefix("198.18.0.0/24"): _Route("10.0.128.2", (_B, _A)),
    parse_prefix("198.51.100.0/24"): _Route("10.0.128.3", (_A,)),
    parse_prefix("203.0.113.0/24"): _Route("10.0.128.4", (_B,)),
}


def _program(work: Work) -> tuple[Pipeline, list[entries.Line]]:
    """Some of Supercharger's own stages with the student's among them, and what they are given."""
    given = entries.read(work.file(_GIVEN))
    if work.solution and not p4.has_compiler():
        progress.say("without p4c, the solution's entries run on Supercharger's whole program")
        return pipelines.load(), given + entries.read(work.file(_GUARDS))
    files = {f"stages/{_STAGE}": work.file(_STAGE), _ORDER: work.file(_ORDER)}
    return p4.compiled([p4.Piece(file, place) for place, file in files.items()]), given


def start(work: Work, settings: Settings) -> None:
    lab = ByHand(settings, {prefix: route.virtual_next_hop for prefix, route in _ROUTES.items()})
    carry_only_announced(lab.network, {p: route.announcers for p, route in _ROUTES.items()})
    arrivals = Arrivals(lab.network, [first_address(prefix) + 1 for prefix in _ROUTES], _PORTS)

    def load() -> None:
        """Compile your stage into the pipeline, and write your policies.txt."""
        policies = entries.read(work.file(_POLICIES))
        pipeline, given = _program(work)
        lab.load(pipeline, given + policies)

    load()
    prompt.stay_up(work, lab.network, arrivals.probe, lab.drops, load)


def check(work: Work) -> list[Finding]:
    policies = entries.read(work.file(_POLICIES))
    pipeline, given = _program(work)
    bench = Bench(pipeline)
    bench.insert(given + policies)
    unannounced: list[str] = []
    unwanted: list[str] = []
    # BGP can give any prefix any tag, and the switch gets no write for that.
    for route in _ROUTES.values():
        for port in _PORTS:
            right = _WISHES[port] if _WISHES.get(port) in route.announcers else route.announcers[0]
            fates = {p: bench.fate(route.virtual_next_hop, first_address(p), port) for p in _ROUTES}
            if wrong := [prefix for prefix, fate in fates.items() if fate != right]:
                own = (prefix for prefix in wrong if _ROUTES[prefix] is route)
                prefix = next(own, wrong[0])
                fate = fates[prefix]
                what = f"{format_prefix(prefix)} from {' and '.join(route.announcers)}, port {port}"
                stranger = fate in (_A, _B) and fate not in route.announcers
                (unannounced if stranger else unwanted).append(
                    f"{what}: {fate}, instead of {right}"
                )
    many = [f"there are {len(policies)}"] if len(policies) > len(_WISHES) else []
    return [
        Finding("no participant gets traffic for a prefix that it does not announce", unannounced),
        Finding("all other traffic follows the policies, and else BGP", unwanted),
        Finding("each policy is one entry", many),
    ]
