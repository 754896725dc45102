"""What is drained, and what a drain leaves an operator to worry about."""

from typing import Any

from supercharger.core.engine import Engine
from supercharger.core.routing.neighbours import Health
from supercharger.model.addresses import Family


def peers(engine: Engine[Any]) -> list[str]:
    """By the names that `drain --peer` takes."""
    if engine.beside:
        return [segment.name for segment in engine.beside.segments if segment.drained]
    return list(dict.fromkeys(each.name for each in engine.neighbours.values() if each.drained))


def warnings(engine: Engine[Any]) -> list[str]:
    known = [each for each in engine.site.peers.values() if not each.is_router and each.prefixes]
    found = []
    for family in Family:
        own = [each for each in known if each.family is family]
        drained = [each.name for each in own if each.drained]
        if drained and not any(not each.drained and each.health is not Health.DOWN for each in own):
            found.append(
                f"no peer with {family.label} routes is left undrained, "
                f"so traffic still leaves by {', '.join(drained)}"
            )
    return found
