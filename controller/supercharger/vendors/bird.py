"""BIRD 2, to be added to bird.conf."""

import re
from collections.abc import Iterator

from supercharger.model.addresses import Family
from supercharger.vendors.needs import Needs, Session

PREFERENCE = 110
"""Above BGP's 100, and below that of RIP, OSPF and static routes."""


def protocol_name(controller: str) -> str:
    return "supercharger_" + re.sub(r"\W", "_", controller)


def lines(needs: Needs) -> Iterator[str]:
    for each in needs.addresses:
        interface = each.interface or "INTERFACE"
        yield f"# For {each.link}, outside BIRD: ip address add {each} dev {interface}"
    if needs.bmp:
        yield '# This sets up no BMP. BIRD is as quick with routes_from = "add-path".'
    if needs.beside:
        yield "# Virtual next hops resolve on the router's own subnets, and by no other route."
        yield from (f"{family} table supercharger_{family};" for family in needs.families)
        yield "protocol direct supercharger_subnets {"
        yield from (f"    {f} {{ table supercharger_{f}; }};" for f in needs.families)
        yield "}"
    for session in needs.sessions:
        yield f"protocol bgp {protocol_name(session.controller)} {{"
        yield from (f"    {line}" for line in _session(needs, session))
        for family in session.families:
            yield f"    {family} {{"
            yield from (f"        {line}" for line in _channel(needs, session, family))
            yield "    };"
        yield "}"
    yield "# Towards other iBGP neighbours, reflected routes need `next hop self`."


def _session(needs: Needs, session: Session) -> Iterator[str]:
    port = f" port {needs.port}" if needs.port != 179 else ""
    yield f"local {session.router} as {needs.asn};"
    yield f"neighbor {session.controller}{port} as {needs.asn};"
    yield "rr client;"
    yield "error wait time 1, 10;"
    if needs.beside:
        yield "interpret communities off;"
    if needs.bfd or needs.ttl_security or not needs.beside:
        yield "direct;"
    if password := needs.password_without('"', "BIRD"):
        yield f'password "{password}";'
    if needs.ttl_security:
        yield "ttl security on;"
    if needs.bfd:
        yield "# The config must have a `protocol bfd`."
        timers = f"interval {needs.bfd.interval_ms} ms; multiplier {needs.bfd.multiplier};"
        yield f"bfd {{ {timers} }};"
    if needs.bfd and not needs.beside:
        yield "bfd graceful;"


def _channel(needs: Needs, session: Session, family: Family) -> Iterator[str]:
    if not needs.beside:
        yield from ("import all;", "export all;")
        if family is Family.IPV4 and session.over is Family.IPV6:
            yield "extended next hop on;"
        return
    # Preference counts before reachability, so such a copy would take the traffic and drop it.
    yield "import where dest != RTD_UNREACHABLE;"
    yield "export all;"
    yield "add paths tx;"
    yield "next hop keep;"
    own = [each.address for each in needs.addresses if each.family is family]
    if family is not session.over and own:
        yield f"next hop address {own[0]};"
    yield f"preference {PREFERENCE};"
    yield "gateway recursive;"
    yield f"igp table supercharger_{family};"
