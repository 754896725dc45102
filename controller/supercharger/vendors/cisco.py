"""Cisco IOS (or IOS XE) and NX-OS. No test runs these."""

from collections.abc import Callable, Iterator

from supercharger.model.addresses import Family, format_address
from supercharger.vendors.needs import WEIGHT, Needs, SecondAddress

_ASSUMED_BFD = (
    "! Add to the interface to the controller: bfd interval {0} min_rx {0} multiplier {1}"
)


def _common(needs: Needs, ipv4: Callable[[SecondAddress], str]) -> Iterator[str]:
    for each in needs.addresses:
        six = each.family is Family.IPV6
        line = f"ipv6 address {each}" if six else f"ip address {ipv4(each)} secondary"
        if each.interface:
            yield from (f"interface {each.interface}", f" {line}")
        else:
            yield f"! Add to the interface for {each.link}: {line}"
    if needs.bfd:
        yield _ASSUMED_BFD.format(max(needs.bfd.interval_ms, 50), max(needs.bfd.multiplier, 3))
    for router in dict.fromkeys(session.router for session in needs.sessions):
        yield f"! If {router} is a loopback's, make that the neighbour's update-source."
    if needs.port != 179:
        yield f"! The router cannot call port {needs.port}, so the controller calls it."
    if needs.ttl_security:
        yield "! TTL security is for eBGP only here: turn ttl_security off in the config."
    if needs.bmp:
        yield "! BMP reports only the neighbours that have it activated: see to each provider."


def _with_netmask(each: SecondAddress) -> str:
    return f"{each.address} {format_address(each.family.masks[each.length])}"


def ios(needs: Needs) -> Iterator[str]:
    yield from _common(needs, _with_netmask)
    yield f"router bgp {needs.asn}"
    if not needs.beside:
        yield " bgp graceful-restart"
    for number, (host, port) in enumerate(needs.bmp, 1):
        yield f" bmp server {number}"
        yield from (f"  address {host} port-number {port}", "  activate", " exit-bmp-server-mode")
    for session in needs.sessions:
        neighbour = f" neighbor {session.controller}"
        yield f"{neighbour} remote-as {needs.asn}"
        yield f"{neighbour} description supercharger"
        if password := needs.password_without("?", "IOS"):
            yield f"{neighbour} password 0 {password}"
        if needs.bfd:
            yield f"{neighbour} fall-over bfd"
    for family in needs.families:
        yield f" address-family {family} unicast"
        if needs.beside:
            yield "  bgp additional-paths select all"
        for session in needs.carrying(family):
            neighbour = f"  neighbor {session.controller}"
            yield f"{neighbour} activate"
            yield f"{neighbour} route-reflector-client"
            yield f"{neighbour} send-community both"
            if needs.beside:
                yield f"{neighbour} additional-paths send"
                yield f"{neighbour} advertise additional-paths all"
                yield f"{neighbour} weight {WEIGHT}"
            if needs.beside and family is session.over is Family.IPV4:
                yield f"  distance 20 {session.controller} 0.0.0.0"
        yield " exit-address-family"
    yield "! Towards other iBGP neighbours, reflected routes need `next-hop-self all`."


def nx_os(needs: Needs) -> Iterator[str]:
    if needs.bfd:
        yield "feature bfd"
    yield from _common(needs, str)
    if needs.beside:
        yield from ("route-map supercharger-paths permit 10", " set path-selection all advertise")
    yield f"router bgp {needs.asn}"
    for number, (host, port) in enumerate(needs.bmp, 1):
        yield from (f" bmp-server {number}", f"  address {host} port-number {port}")
    for family in needs.families if needs.beside else ():
        yield f" address-family {family} unicast"
        yield "  additional-paths selection route-map supercharger-paths"
    for session in needs.sessions:
        yield f" neighbor {session.controller}"
        yield f"  remote-as {needs.asn}"
        yield "  description supercharger"
        if password := needs.password_without(" ?", "NX-OS"):
            yield f"  password 0 {password}"
        if needs.bfd:
            yield "  bfd"
        for family in session.families:
            yield f"  address-family {family} unicast"
            yield from ("   route-reflector-client", "   send-community")
            yield "   send-community extended"
            if needs.beside:
                yield from ("   capability additional-paths send", f"   weight {WEIGHT}")
    yield "! Towards other iBGP neighbours, reflected routes need `next-hop-self all`."
