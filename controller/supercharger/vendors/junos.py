"""Junos, for `load set terminal`. No test runs these."""

from collections.abc import Iterator

from supercharger.model.addresses import Family
from supercharger.vendors.needs import Needs, Session

_FAMILIES = {Family.IPV4: "inet", Family.IPV6: "inet6"}
_GROUP = "set protocols bgp group supercharger"
_CLUSTER = "0.0.0.1"


def lines(needs: Needs) -> Iterator[str]:
    for each in needs.addresses:
        setting = f"family {_FAMILIES[each.family]} address {each}"
        if each.interface:
            name, _, unit = each.interface.partition(".")
            yield f"set interfaces {name} unit {unit or 0} {setting}"
        else:
            yield f"# Add to the unit for {each.link}: {setting}"
    if needs.addresses:
        yield "# Mark the present address of each of those units as primary."
    ids = (session.router for session in needs.sessions if session.over is Family.IPV4)
    yield from (f"{_GROUP} {each}" for each in _group(needs, next(ids, _CLUSTER)))
    for session in needs.sessions:
        neighbour = f"{_GROUP} neighbor {session.controller}"
        yield from (f"{neighbour} {each}" for each in _session(needs, session))
    if needs.port != 179:
        yield f"# The controller listens on port {needs.port}, so it calls the router."
    if needs.ttl_security:
        yield "# For TTL security, a filter on lo0 must drop the controller's BGP below TTL 255."
    for number, (host, port) in enumerate(needs.bmp, 1):
        settings = "connection-mode active", f"station-address {host}", f"station-port {port}"
        for setting in *settings, "route-monitoring post-policy":
            yield f"set routing-options bmp station supercharger-{number} {setting}"
    yield "# Towards other iBGP neighbours, our routes need an export term with `next-hop self`."


def _group(needs: Needs, cluster: str) -> Iterator[str]:
    yield from ("type internal", f"cluster {cluster}")
    if needs.beside:
        yield "preference 169"  # One better than BGP's own.
    if password := needs.password_without('"\\', "Junos"):
        yield f'authentication-key "{password}"'
    if needs.ttl_security:
        yield "ttl 255"
    if needs.bfd:
        yield f"bfd-liveness-detection minimum-interval {needs.bfd.interval_ms}"
        yield f"bfd-liveness-detection multiplier {needs.bfd.multiplier}"
        yield "bfd-liveness-detection session-mode single-hop"


def _session(needs: Needs, session: Session) -> Iterator[str]:
    yield f"local-address {session.router}"
    for family in session.families:
        paths = " add-path send path-count 64" if needs.beside else ""
        yield f"family {_FAMILIES[family]} unicast{paths}"
