"""Which links have a code: those with the most prefixes, as of the last census."""

from supercharger.config.swift import SwiftConfig
from supercharger.core.swift.census import Census, Load
from supercharger.core.tags.link_codes import Code, Codes

DISPLACES_AT = 2
"""A link takes another's place only with this many times its prefixes, and loses its own code
only below the threshold divided by this. Each change makes the router relearn routes."""


def review(codes: Codes, census: Census, settings: SwiftConfig, most: int, now: float) -> bool:
    """Give out up to `most` codes. True if a link waits for one that retired tags still carry."""
    threshold, active, waiting = settings.min_prefixes, codes.active, False
    loads = census.result(at_least=threshold // DISPLACES_AT)
    prefixes = {link: load.prefixes for link, load in loads.items()}
    for code in list(active.values()):
        code.prefixes = prefixes.get(code.link, 0)
        if code.prefixes * DISPLACES_AT >= threshold:
            code.low_since = None
            continue
        if code.low_since is None:
            code.low_since = now
        if now - code.low_since >= settings.code_hold_s:
            codes.retire(code)
    while len(active) > most:
        codes.retire(_smallest(codes))
    wanted = [link for link, count in prefixes.items() if count >= threshold]
    for link in sorted(set(wanted) - active.keys(), key=lambda x: (-prefixes[x], x)):
        if len(active) >= min(most, (1 << settings.link_bits) - 1):
            if not active or prefixes[link] < DISPLACES_AT * _smallest(codes).prefixes:
                break
            codes.retire(_smallest(codes))
        if waiting := not codes.activate(link, prefixes[link]):
            break
    for link, code in active.items():
        code.tags_expected = loads.get(link, Load()).groups
    return waiting


def unsettled(codes: Codes) -> bool:
    """Whether a code is on its way out, which a review must see to even if the table is still."""
    retired = len(codes.carried) > len(codes.active)
    return retired or any(code.low_since is not None for code in codes.active.values())


def _smallest(codes: Codes) -> Code:
    return min(codes.active.values(), key=lambda code: code.prefixes)
