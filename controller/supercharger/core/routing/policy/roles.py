"""The Only to Customer attribute, which stops route leaks (RFC 9234, section 5)."""

from supercharger.model.routes import BgpRole

LEARNED_FROM_ABOVE: frozenset[BgpRole | None] = frozenset({"customer", "peer", "rs-client"})
"""With one of these as our role, what we learn may go to customers only. So it gets OTC, and the
neighbour gets no route that has it."""

SENT_DOWN: frozenset[BgpRole | None] = frozenset({"provider", "peer", "rs"})
"""With one of these, what we send gets OTC."""


def is_leak(local_role: BgpRole | None, asn: int, otc: int) -> bool:
    """Whether a route with this OTC must not come from the neighbour in that AS."""
    return local_role in ("provider", "rs") or (local_role == "peer" and otc != asn)
