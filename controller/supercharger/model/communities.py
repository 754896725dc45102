"""Communities as text, and patterns for them."""

from typing import TypeAlias

from supercharger.model.routes import (
    BLACKHOLE,
    GRACEFUL_SHUTDOWN,
    LLGR_STALE,
    NO_ADVERTISE,
    NO_EXPORT,
    NO_EXPORT_SUBCONFED,
    LargeCommunity,
)

CommunityPattern: TypeAlias = tuple[int | None, ...]
"""The two parts of a community or the three of a large one. None stands for any number."""

_NAMES = {
    "blackhole": BLACKHOLE,
    "graceful-shutdown": GRACEFUL_SHUTDOWN,
    "llgr-stale": LLGR_STALE,
    "no-advertise": NO_ADVERTISE,
    "no-export": NO_EXPORT,
    "no-export-subconfed": NO_EXPORT_SUBCONFED,
}


def parts_of(community: int | LargeCommunity) -> tuple[int, ...]:
    return divmod(community, 1 << 16) if isinstance(community, int) else community


def format_community(community: int | LargeCommunity) -> str:
    return ":".join(map(str, parts_of(community)))


def parse_pattern(text: str) -> CommunityPattern:
    if known := _NAMES.get(text.strip().lower().replace("_", "-")):
        return parts_of(known)
    parts = text.strip().split(":")
    bits = {2: 16, 3: 32}.get(len(parts))
    if bits and all(p == "*" or (p.isascii() and p.isdigit() and len(p) <= 10) for p in parts):
        pattern = tuple(None if part == "*" else int(part) for part in parts)
        if not any(part and part >> bits for part in pattern):
            return pattern
    raise ValueError(
        f"{text!r} is not a community: write two numbers below 65536 (64496:100), three "
        f"(64496:1:100), or one of {', '.join(_NAMES)}"
    )


def fits(pattern: CommunityPattern, parts: CommunityPattern) -> bool:
    if len(pattern) != len(parts):
        return False
    return all(
        wanted is None or wanted == part for wanted, part in zip(pattern, parts, strict=True)
    )
