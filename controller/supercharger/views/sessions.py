"""What the speakers know of a session, joined to the engine's row for its neighbour."""

from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any, TypeAlias

from supercharger.bgp.status import ErrorRow, SessionStatus
from supercharger.core.engine import Engine
from supercharger.core.routing.neighbours import Health, Neighbour
from supercharger.errors import InputError
from supercharger.model.addresses import Address, format_address
from supercharger.views.neighbours import NeighbourRow

Status: TypeAlias = Callable[[Address], SessionStatus | None]

_NAMES_IN_AN_ERROR = 20


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    names = list(islice(dict.fromkeys(known), _NAMES_IN_AN_ERROR + 1))
    names[_NAMES_IN_AN_ERROR:] = ["..."] * (len(names) > _NAMES_IN_AN_ERROR)
    return InputError(f"no {kind} is named {name!r}. There are: {', '.join(names)}")


def everyone(engine: Engine) -> list[Neighbour]:
    """Beside the router, its peers too."""
    return list((engine.site.peers | engine.neighbours).values())


def named(engine: Engine, name: str) -> list[Neighbour]:
    """The channels of a router, peer, participant, port or link. An address names just one."""
    groups: dict[Address, str] = {}
    for participant in getattr(engine.config, "participants", ()):
        ports = (each for port in participant.sessions for each in port.channels)
        groups |= {port.address: participant.name for port in ports}
    known, segments = everyone(engine), engine.site.segments
    for each in known if segments else ():
        if segments and (segment := segments.of(each.address)):
            groups[each.address] = segment.name
    found = [n for n in known if name in (n.name, groups.get(n.address))]
    if found := found or [n for n in known if format_address(n.address) == name.lower()]:
        return found
    raise unknown("peer or router", name, (each.name for each in known))


class Sessions:
    def __init__(self, engine: Engine, status: Status, now: float, epoch: float) -> None:
        """`epoch` turns the engine's time into Unix time."""
        self._engine, self._status, self._now, self._epoch = engine, status, now, epoch
        known = everyone(engine)
        self._by_name = {each.name: each for each in known}
        self._by_channel = {(each.name, each.family.value): each for each in known}

    def neighbour_of(self, row: NeighbourRow) -> Neighbour | None:
        return self._by_channel.get((row["name"], row["family"]), self._by_name.get(row["name"]))

    def summary(self, row: NeighbourRow) -> dict[str, Any]:
        """For `show peers`."""
        neighbour = self.neighbour_of(row)
        if neighbour is None:
            return dict(row)
        status = self._status(neighbour.address)
        errors = self._errors(neighbour, status)
        text = row["last_error"] or (errors[-1]["error"] if errors else "")
        at = [each["at"] for each in errors if each["error"] == text]
        return {
            "asn": self._engine.config.controller.asn,
            **row,
            "state_s": round(self._state_s(neighbour, status), 1),
            "last_error": text,
            "last_error_at": at[-1] if at else None,
            "last_attempt": status and status["last_attempt"],
            "shut": bool(status and status["shut"]),
            "idle_s": status and status["idle_s"],
        }

    def detail(self, row: NeighbourRow) -> dict[str, Any]:
        """For `show peer`."""
        neighbour = self.neighbour_of(row)
        assert neighbour
        status, settings = self._status(neighbour.address), neighbour.settings
        trusted_at = neighbour.trusted_at if neighbour.health is Health.RECOVERING else None
        expected_by = neighbour.expected_by if neighbour.stale else None
        ours = neighbour.address in self._engine.neighbours
        return self.summary(row) | {
            "speaker": settings.speaker if ours else None,
            "hold_time_s": settings.hold_time_s if ours else None,
            "graceful_restart_s": settings.graceful_restart_s if ours else None,
            "bfd_interval_ms": settings.bfd and settings.bfd.interval_ms,
            "bfd_multiplier": settings.bfd and settings.bfd.multiplier,
            "max_prefixes": getattr(settings, "max_prefixes", None) if ours else None,
            "trusted_in_s": self._left(trusted_at),
            "routes_held_for_s": self._left(expected_by),
            "established": status and status["established"],
            "negotiated": status and status["negotiated"],
            "errors": self._errors(neighbour, status),
        }

    def _left(self, until: float | None) -> float | None:
        return None if until is None else round(max(until - self._now, 0), 1)

    def _state_s(self, neighbour: Neighbour, status: SessionStatus | None) -> float:
        if neighbour.session:
            return self._now - neighbour.session.started_at
        since_s = self._now - max(neighbour.failed_at, self._engine.site.began_at)
        return min(since_s, status["since_s"]) if status else since_s

    def _errors(self, neighbour: Neighbour, status: SessionStatus | None) -> list[ErrorRow]:
        """The oldest first. The engine knows of failures that BGP does not see, such as BFD's."""
        errors, text = list(status["errors"]) if status else [], neighbour.last_error
        if text and neighbour.failures and all(each["error"] != text for each in errors):
            at = round(self._epoch + neighbour.failed_at, 3)
            errors.append({"at": at, "error": text, "times": 1})
        return sorted(errors, key=lambda each: each["at"])
