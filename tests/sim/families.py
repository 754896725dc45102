"""Runs a simulation that is written in IPv4 against an engine that has IPv6.

Every address and prefix has an IPv6 twin, and the twins nest as the originals do. The engine is
told everything in each family that it has. The simulation sees only what it does in IPv6, so the
same oracles judge that.
"""

import sys
from contextlib import contextmanager
from itertools import product

import pytest

from supercharger.core import engine as engines
from supercharger.core import reload
from supercharger.core.dataplane import trace
from supercharger.core.dataplane.families import tables_of
from supercharger.core.outputs import ArpRequest, Reset
from supercharger.model.addresses import (
    FIRST_IPV6_PREFIX,
    IPV6,
    Family,
    contains,
    is_ipv6,
    make_prefix,
    parse_address,
)
from supercharger.model.events import EndOfRib, Refresh, SessionUp, Update

ALONE, TWO_SESSIONS, OVER_IPV4, OVER_IPV6 = "ipv6 alone", "two sessions", "ipv4", "ipv6"
WAYS = ALONE, TWO_SESSIONS, OVER_IPV4, OVER_IPV6
_SEGMENT, _WORLD = parse_address("fd00::"), parse_address("2001:db8::")


def host6(address):
    return _SEGMENT | address


def subnet6(prefix):
    return make_prefix(host6(prefix >> 8), 96 + (prefix & 0xFF))


class InOneBlock:
    """A /24 becomes a /56 of one /32, and the default route stays one."""

    def far6(address):
        return _WORLD | address << 64

    def prefix6(prefix):
        return make_prefix(far6(prefix >> 8), 32 + (prefix & 0xFF)) if prefix else FIRST_IPV6_PREFIX

    def prefix4(prefix):
        original = make_prefix(prefix >> 72 & 0xFFFF_FFFF, max((prefix & 0xFF) - 32, 0))
        assert prefix6(original) == prefix, "nobody has announced this prefix"
        return original


class SameLengths:
    """For a cache, whose made-up prefixes need twins too. One beyond /32 only takes room."""

    def far6(address):
        return IPV6 | address << 96

    def prefix6(prefix):
        return far6(prefix >> 8) << 8 | prefix & 0xFF

    def prefix4(prefix):
        length = prefix & 0xFF
        return prefix if length > 32 else make_prefix(prefix >> 104 & 0xFFFF_FFFF, length)


class AsWritten:
    """For a simulation whose routes are IPv6 already. Only its hosts are translated."""

    far6 = prefix6 = prefix4 = int


_twins = InOneBlock
_shown = Family.IPV4


def far6(address):
    return _twins.far6(address)


def prefix6(prefix):
    return _twins.prefix6(prefix)


def miss_table():
    """The one that serves the routes which the simulation sees."""
    return tables_of(_shown).miss_table


def as_in_miss_table(prefix):
    return prefix6(prefix) if _shown is Family.IPV6 else prefix


def shown_cache(engine):
    return next(cache for cache in engine.caches.values() if cache.table.family is _shown)


def count_traffic(engine, samples):
    twins = [(far6(address), octets) for address, octets in samples if not is_ipv6(address)]
    for cache in engine.caches.values():
        cache.traffic.add("test", [*samples, *twins])


def host4(address):
    assert address >> 32 == _SEGMENT >> 32, "not an IPv6 address of the segment"
    return address & 0xFFFF_FFFF


def prefix4(prefix):
    return _twins.prefix4(prefix)


def _update(update, host, prefix):
    neighbour, attributes, announced, withdrawn = update
    attributes = attributes and attributes._replace(next_hop=host(attributes.next_hop))
    return Update(host(neighbour), attributes, [*map(prefix, announced)], [*map(prefix, withdrawn)])


def config6(config, way):
    second = "" if way == ALONE else "6"

    def with_twin(host, **more):
        if way in (OVER_IPV4, OVER_IPV6) and not more:
            more = {"session_over": way}
        return host.model_copy(update={f"address{second}": host6(host.address), **more})

    def with_twins(policies):
        """A policy that names no address serves both families as it is."""
        return [
            policy.model_copy(update={key: prefix6(value) for key, value in named.items() if value})
            for policy in policies
            for named in [{"src": policy.src, "dst": policy.dst}]
        ]

    def with_cache(router):
        if not router.fib_size:
            return router
        local = [*map(prefix6, router.local_prefixes), *router.local_prefixes * (way != ALONE)]
        sizes = {f"fib_size{second}": router.fib_size}
        return router.model_copy(update={"local_prefixes": local, **sizes})

    controller = config.controller
    pools = {
        f"{key}{second}": subnet6(getattr(controller, key))
        for key in ("subnet", "virtual_next_hops")
    }
    changes = {
        "controller": with_twin(controller, router_id=controller.address, **pools),
        "routers": [with_twin(with_cache(router)) for router in config.routers],
        "peers": [with_twin(peer) for peer in config.peers],
        "next_hops": [p.model_copy(update={"address": host6(p.address)}) for p in config.next_hops]
        + config.next_hops * (way != ALONE),
    }
    if config.standby and way == ALONE:
        partner = {
            "partner": host6(config.standby.partner),
            "partner_router_id": config.standby.partner,
        }
        changes["standby"] = config.standby.model_copy(update=partner)
    if config.role == "exchange":
        changes["participants"] = [
            each.model_copy(
                update={
                    "ports": [with_twin(port) for port in each.ports],
                    "inbound": with_twins(each.inbound),
                    "outbound": with_twins(each.outbound),
                }
            )
            for each in config.participants
        ]
    config = config.model_copy(update=changes)
    vars(config).pop("neighbours", None)
    return config


def _speak_for(engine, way):
    """Put the translation between an engine and whoever drives it."""
    bgp, bfd, arp = engine.bgp, engine.bfd, engine.arp
    plan, take = engine.failover_plan, engine.outbox.take
    pool4 = engine.config.controller.pools.get(Family.IPV4)

    def in_each_family(event):
        twin = event._replace(neighbour=host6(event.neighbour))
        if type(event) is Update:
            twin = _update(event, host6, prefix6)
        if way in (ALONE, TWO_SESSIONS):
            return [twin] if way == ALONE else [event, twin]
        session = (event if way == OVER_IPV4 else twin).neighbour
        both = [each._replace(neighbour=session) for each in (event, twin)]
        if type(event) in (SessionUp, EndOfRib, Refresh):
            return [each._replace(family=family) for each, family in zip(both, Family, strict=True)]
        return both if type(event) is Update else both[:1]

    def to_each(call):
        def translated(event, now):
            for each in in_each_family(event):
                call(each, now)

        return translated

    def seen(event, now):
        for each in [event] * (way != ALONE) + [event._replace(address=host6(event.address))]:
            arp(each, now)

    def translated(outputs):
        for output in outputs:
            match output:
                case Update() | EndOfRib() if not is_ipv6(output.neighbour):
                    assert all(p < FIRST_IPV6_PREFIX for p in getattr(output, "announced", ()))
                case Update():
                    yield _update(output, host4, prefix4)
                case EndOfRib() | Reset() if is_ipv6(output.neighbour):
                    yield output._replace(neighbour=host4(output.neighbour))
                case ArpRequest() if is_ipv6(output.target):
                    yield output._replace(
                        sender=output.sender & 0xFFFF_FFFF, target=host4(output.target)
                    )
                case ArpRequest() if contains(pool4, output.target):
                    pass
                case _:
                    yield output

    engine.bgp, engine.bfd, engine.arp = to_each(bgp), to_each(bfd), seen
    engine.failover_plan = lambda next_hop: plan(host6(next_hop))
    engine.outbox.take = lambda: list(translated(take()))
    return engine


def _follow(entries, port, mac, packet=None, *more):
    packet = packet and packet._replace(src=far6(packet.src), dst=far6(packet.dst))
    return trace.follow(entries, port, mac, packet, *more)


@contextmanager
def in_ipv6(way=TWO_SESSIONS, twins=InOneBlock):
    """Simulations that begin in here run in IPv6. With None, they are left as they are."""
    replacements = {
        engines.engine_for: lambda config, now: _speak_for(
            engines.engine_for(config6(config, way), now), way
        ),
        trace.resolve: lambda entries, router, hop: trace.resolve(entries, router, host6(hop)),
        trace.follow: _follow,
    }
    apply = reload.apply
    with pytest.MonkeyPatch.context() as patch:
        modules = [m for name, m in sys.modules.items() if name.startswith("tests.") and way]
        for module, (real, translating) in product(modules, replacements.items()):
            if vars(module).get(real.__name__) is real:
                patch.setattr(module, real.__name__, translating)
        if way:
            patch.setitem(globals(), "_twins", twins)
            patch.setitem(globals(), "_shown", Family.IPV6)
            patch.setattr(reload, "apply", lambda e, new, *more: apply(e, config6(new, way), *more))
        yield
