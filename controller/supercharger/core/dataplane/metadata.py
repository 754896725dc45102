"""What an entry carries in P4Runtime's `metadata`: a version byte, then a JSON object."""

import json
from typing import Any

VERSION = 1


def write(**facts: object) -> bytes:
    return bytes([VERSION]) + json.dumps(facts, separators=(",", ":")).encode()


def version(note: bytes) -> int:
    """0 for what is not a note."""
    return note[0] if note[1:2] == b"{" else 0


def read(note: bytes) -> dict[str, Any]:
    """The facts in a note. Raises ValueError if it is not one of ours."""
    facts = json.loads(note[1:]) if version(note) == VERSION else None
    if not isinstance(facts, dict):
        raise ValueError("its metadata is not in our format")
    return facts
