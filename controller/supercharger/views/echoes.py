"""A next hop's echoes, and what saw its failures first."""

from typing import TypedDict

from supercharger.core.engine import Engine
from supercharger.core.liveness.echoes import State
from supercharger.core.routing.next_hops import NextHop

WITNESSES = "echo", "bfd", "link", "probe", "bgp"


class EchoRow(TypedDict, total=False):
    echo: str
    """off, unarmed, armed or stopped."""
    echo_reason: str | None
    echo_round_trip_ms: float | None
    echo_verdicts: int
    echo_late: int
    first_seen_by: str | None
    failures_seen_by: dict[str, int]


def _configured(engine: Engine, hop: NextHop) -> bool:
    segments = engine.site.segments
    holder = segments.of(hop.address) if segments else hop.owner
    return bool(holder and getattr(holder.settings, "echo", None))


def echoes(engine: Engine, hop: NextHop) -> EchoRow:
    each = engine.echoes.watched.get(hop)
    pairs = zip(each.watches if each else (), engine.tables.reconcilers, strict=False)
    watches = [watch for watch, switch in pairs if switch.connected]
    state, reason = "unarmed", engine.echoes.unwatched.get(hop)
    unarmed = next((watch for watch in watches if not watch.armed), None)
    if hop.silent:
        state, reason = "stopped", "its echoes have stopped, or are back and held down"
    elif unarmed:
        reason = "its echoes are on trial" if unarmed.state is State.TRIAL else unarmed.why
    elif any(watch.state is State.SILENT for watch in watches):
        reason = "one of the two switches gets no echoes from it"
    elif watches:
        state = "armed"
    elif not reason and (each or _configured(engine, hop)):
        standby = engine.ha_role == "standby"
        reason = (
            "only the primary knows" if standby else "it has no routes, or no switch is reached"
        )
    elif not reason:
        state = "off"
    known = each.watches if each else []
    took_s = max((watch.round_trip_s or 0 for watch in known), default=0)
    return {
        "echo": state,
        "echo_reason": reason,
        "echo_round_trip_ms": round(took_s * 1000, 3) if took_s else None,
        "echo_verdicts": sum(watch.verdicts for watch in known),
        "echo_late": sum(watch.late for watch in known),
        "first_seen_by": hop.witness,
        "failures_seen_by": dict(hop.witnesses),
    }


def watcher(engine: Engine, hop: NextHop) -> str:
    """What would see this next hop fail, for `explain`."""
    row = echoes(engine, hop)
    if row["echo"] == "armed":
        settings = engine.echoes.watched[hop].path.settings
        return f"the switch, by echoes, {settings.interval_ms:g} ms x {settings.multiplier}"
    return "the controller" + (f"; no echoes: {row['echo_reason']}" if row["echo_reason"] else "")
