"""The recorded releases, and what counts as a break of one."""

import json
from pathlib import Path

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/commands.json"))


def recorded(release, name):
    return json.loads((release / f"{name}.json").read_text())


def losses(then, now, path=""):
    """What is no longer as it was. Objects may have gained keys."""
    if isinstance(then, dict) and isinstance(now, dict):
        gone = [f"{path} {key} is gone" for key in then if key not in now]
        kept = (key for key in then if key in now)
        return gone + [
            loss for key in kept for loss in losses(then[key], now[key], f"{path} {key}")
        ]
    if isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        return [loss for pair in zip(then, now, strict=True) for loss in losses(*pair, f"{path}[]")]
    return [] if then == now else [f"{path} was {then!r}, and is {now!r}"]


def lost_fields(then, now):
    """A field that was only ever null may be anything, and a number may happen to be whole."""
    lost = []
    for path, kinds in then.items():
        allowed = {*kinds, "integer"} if "number" in kinds else set(kinds)
        seen = set(now.get(path, ()))
        if not seen or (kinds != ["null"] and (seen == {"null"} or seen - allowed - {"null"})):
            lost.append(f"{path} was {kinds}, and is {sorted(seen) or 'gone'}")
    return lost
