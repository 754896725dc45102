"""What protection a table's tags buy, for each number of coded AS links."""

from collections import Counter, defaultdict
from typing import Any

from supercharger.core.engine import Engine
from supercharger.core.router.role import RouterRole
from supercharger.core.router.tag_counts import HopsAndDetours
from supercharger.core.routing.adj_rib_in import Route
from supercharger.core.routing.as_links import Link
from supercharger.core.routing.covers import Covers, with_backup
from supercharger.core.routing.decision import best_and_backups
from supercharger.core.routing.next_hops import NextHop
from supercharger.core.swift import coding
from supercharger.core.swift.census import Census
from supercharger.core.tags.layout import TAG_BITS
from supercharger.core.tags.link_codes import Code, Codes, Detour, Lane
from supercharger.model.addresses import Family, Prefix, prefix_family

ENTRIES_PER_TAG = 3
"""In `tag`, `arp_responder` and `bridge`."""

_EVERY_LINK_BITS = 24


def protection(engine: Engine[RouterRole]) -> dict[str, Any]:
    """One option for each width of the link code, and one with every link coded."""
    by_family = _tag_keys(engine)
    keys = sum(by_family.values(), Counter[HopsAndDetours]())
    worth: Counter[Link] = Counter()
    for (_, detours), prefixes in keys.items():
        for detour in detours:
            worth[detour.code.link] += prefixes
    sizes = {d.code.link: d.code.prefixes for _, detours in keys for d in detours}
    # The engine codes the links that carry most prefixes, so the options do too.
    ranked = sorted(sizes, key=lambda link: (-sizes[link], link))
    counts = [0, *(n for bits in range(2, 11) if (n := (1 << bits) - 1) < len(ranked))]
    room = min(tags.pool.limit for tags in engine.role.tags)
    options = []
    for count in sorted({*counts, len(ranked)}):
        coded = ranked[:count]
        option = _cost(keys, set(coded), engine.config.swift.depth)
        protected = sum(worth[link] for link in coded)
        # Each family has a pool of its own.
        pools = [len(_tags(own, set(coded))) for own in by_family.values()]
        option["virtual_next_hops"], option["fits_pool"] = sum(pools), max(pools) <= room
        option["smallest_link"] = sizes[coded[-1]] if coded else None
        option["link_protection"] = round(protected / worth.total(), 4) if worth else None
        options.append(option)
    return {
        "prefixes": len(engine.rib.table),
        "with_backup": sum(n for (hops, _), n in keys.items() if len(hops) > 1),
        "with_detour": sum(n for (_, detours), n in keys.items() if detours),
        "virtual_next_hops_allowed": room,
        "options": options,
    }


def _tag_keys(engine: Engine) -> dict[Family, Counter[HopsAndDetours]]:
    """The prefixes for each tag that there would be with every link coded."""
    size, sets = engine.config.controller.backup_group_size, engine.rib.sets.values()
    settings = engine.config.swift.model_copy(
        update={"link_bits": _EVERY_LINK_BITS, "min_prefixes": 1}
    )
    census = Census(sets, settings.depth, size)
    census.advance(len(census))
    codes = Codes(settings, engine.hops)
    coding.review(codes, census, settings, 1 << _EVERY_LINK_BITS, 0)
    keys = _keys_with(engine, codes)
    crowded = _limit_backups(sum(keys.values(), Counter()), settings.backup_bits)
    return _keys_with(engine, codes) if crowded else keys


def _limit_backups(keys: Counter[HopsAndDetours], bits: int) -> bool:
    """A link has numbers for only so many backups. As in the engine, its other prefixes then
    take the best of those. True if any link has more."""
    backups: dict[Code, Counter[NextHop]] = defaultdict(Counter)
    for (_, detours), prefixes in keys.items():
        for detour in detours:
            backups[detour.code][detour.hop] += prefixes
    crowded = {code: hops for code, hops in backups.items() if len(hops) >= 1 << bits}
    for code, hops in crowded.items():
        for number, (hop, _) in enumerate(hops.most_common((1 << bits) - 1), 1):
            code.backup_numbers.claim(number)
            code.backups[Lane(hop, None)] = number
    return bool(crowded)


def _keys_with(engine: Engine, codes: Codes) -> dict[Family, Counter[HopsAndDetours]]:
    size, sets = engine.config.controller.backup_group_size, engine.rib.sets.values()
    covers = Covers(engine.rib, engine.site.own_rib)
    covers.begin_slice()
    keys = {family: Counter[HopsAndDetours]() for family in Family}
    alone, several = {}, {}
    lone: dict[Route, list[Prefix]] = defaultdict(list)
    for routes in sets:
        usable = routes.usable()
        chosen = best_and_backups(usable, size)
        if len(chosen) == 1 < size:
            alone[routes] = chosen[0]
        elif chosen:
            hops = tuple(route.hop for route in chosen)
            several[routes] = hops, codes.detours(chosen[0], usable)
    for prefix, routes in engine.rib.table.items():
        if key := several.get(routes):
            keys[prefix_family(prefix)][key] += 1
        elif route := alone.get(routes):
            lone[route].append(prefix)
    for route, prefixes in lone.items():
        for backups, some in covers.split(prefixes, route.hop).items():
            hops = tuple(each.hop for each in with_backup(route, backups))
            key = hops, codes.detours(route, list(backups))
            for prefix in some:
                keys[prefix_family(prefix)][key] += 1
    return keys


def _tags(keys: Counter[HopsAndDetours], coded: set[Link]) -> set[HopsAndDetours]:
    tags = {(hops, tuple(d for d in detours if d.code.link in coded)) for hops, detours in keys}
    return {(hops, detours) for hops, detours in tags if len(hops) > 1 or detours}


def _cost(keys: Counter[HopsAndDetours], coded: set[Link], depth: int) -> dict[str, Any]:
    tags = _tags(keys, coded)
    groups = {hops for hops, _ in tags}
    rules: dict[Link, set[Detour]] = {}
    for _, detours in tags:
        for detour in detours:
            rules.setdefault(detour.code.link, set()).add(detour)
    hops: set[NextHop] = {hop for group in groups for hop in group}
    hops |= {detour.hop for detours_ in rules.values() for detour in detours_}
    backups = max((len({d.hop for d in detours_}) for detours_ in rules.values()), default=0)
    link_bits, backup_bits = len(coded).bit_length(), backups.bit_length()
    bits = len(groups).bit_length() + depth * (link_bits + backup_bits)
    return {
        "coded_links": len(coded),
        "virtual_next_hops": len(tags),
        "group_bits": len(groups).bit_length(),
        "link_bits": link_bits,
        "backup_bits": backup_bits,
        "tag_bits": bits,
        "fits": bits <= TAG_BITS,
        "switch_entries": ENTRIES_PER_TAG * len(tags) + len(groups) + len(hops),
        "rules_per_reroute": max(map(len, rules.values()), default=0),
    }
