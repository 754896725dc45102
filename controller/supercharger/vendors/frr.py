"""FRR, for `vtysh -f` or frr.conf."""

from collections.abc import Iterator

from supercharger.model.addresses import Family
from supercharger.vendors.needs import WEIGHT, Needs, Session


def interfaces(needs: Needs) -> Iterator[str]:
    """For zebra."""
    for each in needs.addresses:
        line = f"{'ip' if each.family is Family.IPV4 else 'ipv6'} address {each}"
        if each.interface:
            yield from (f"interface {each.interface}", f" {line}", "exit")
        else:
            yield f"! Add to the interface for {each.link}: {line}"


def bfd(needs: Needs) -> Iterator[str]:
    """For bfdd."""
    if needs.bfd:
        yield "bfd"
        yield " profile supercharger"
        yield f"  receive-interval {max(needs.bfd.interval_ms, 10)}"
        yield f"  transmit-interval {max(needs.bfd.interval_ms, 10)}"
        yield f"  detect-multiplier {max(needs.bfd.multiplier, 2)}"
        yield from (" exit", "exit")


def bgp(needs: Needs) -> Iterator[str]:
    """For bgpd."""
    if needs.beside:
        # A copy must beat OSPF or a floating static route, as the eBGP route did.
        yield from ("route-map supercharger permit 10", " set distance 20", "exit")
    yield f"router bgp {needs.asn}"
    for session in needs.sessions:
        yield from (f" neighbor {session.controller} {each}" for each in _session(needs, session))
    for family in Family:
        if lines := list(_family(needs, family)):
            yield from (f" address-family {family} unicast", *lines, " exit-address-family")
    if needs.bmp:
        yield " ! bgpd must have been started with -M bmp."
        yield " bmp targets supercharger"
        yield from (f"  bmp monitor {family} unicast post-policy" for family in needs.families)
        for host, port in needs.bmp:
            yield f"  bmp connect {host} port {port} min-retry 500 max-retry 2000"
        yield " exit"
    yield "exit"


def lines(needs: Needs) -> Iterator[str]:
    crossing = (each for each in needs.carrying(Family.IPV6) if each.over is Family.IPV4)
    if needs.beside and (session := next(crossing, None)):
        yield f"! The interface that has {session.router} must have a global IPv6 address too."
        yield "! Without one, FRR puts its own address in place of every IPv6 next hop."
    yield from (*interfaces(needs), *bfd(needs), *bgp(needs))
    yield "! Towards other iBGP neighbours, reflected routes need `next-hop-self force`."


def _session(needs: Needs, session: Session) -> Iterator[str]:
    yield f"remote-as {needs.asn}"
    yield "description supercharger"
    yield f"update-source {session.router}"
    yield "timers connect 5"
    if needs.port != 179:
        yield f"port {needs.port}"
    if password := needs.password_without(" ?", "FRR"):
        yield f"password {password}"
    if needs.ttl_security:
        yield "ttl-security hops 1"
    if needs.bfd:
        yield from ("bfd", "bfd profile supercharger")
    if needs.bfd and not needs.beside:
        yield "bfd check-control-plane-failure"
    if not needs.beside and session.over is Family.IPV6 and Family.IPV4 in session.families:
        yield "capability extended-nexthop"


def _family(needs: Needs, family: Family) -> Iterator[str]:
    for session in needs.sessions:
        neighbour = f"neighbor {session.controller}"
        if family in session.families:
            yield f"  {neighbour} activate"
            yield f"  {neighbour} route-reflector-client"
            if needs.beside:
                yield f"  {neighbour} addpath-tx-all-paths"
                yield f"  {neighbour} weight {WEIGHT}"
                yield f"  {neighbour} route-map supercharger in"
        elif family is Family.IPV4:
            yield f"  no {neighbour} activate"
