"""What a scenario found, as data."""

import statistics
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

from supercharger_lab.measure.outages import Outage
from supercharger_lab.settings import WITH_ECHOES, Settings

_NOTABLY_STOLEN = 0.03


@dataclass(frozen=True)
class Measurement:
    """One side's run."""

    flows: Sequence[Outage]
    converged_s: float | None
    """From the failure to the last change of the router's FIB, if that came right."""
    false_bfd_failures: int
    sender_gap_ms: float
    sink_drops: int
    details: Mapping[str, Any] = field(default_factory=dict)
    """What only this scenario or side reports."""
    failed_at: float = 0
    """The time of day, in seconds."""
    steps: Sequence[tuple[float, str]] = ()
    """What the lab said that it was doing, and when."""
    stolen_share: float = 0
    """Of the cores' time since the lab began, what a virtual machine's host kept from it."""

    def adding(self, **details: object) -> Self:
        return replace(self, details={**self.details, **details})

    @property
    def median_ms(self) -> float:
        return statistics.median(flow.ms for flow in self.flows)

    @property
    def worst_ms(self) -> float:
        return max(flow.ms for flow in self.flows)

    @property
    def unrecovered(self) -> int:
        return sum(not flow.recovered for flow in self.flows)

    def as_json(self) -> dict[str, object]:
        return {
            "flows": len(self.flows),
            "unrecovered": self.unrecovered,
            "outage_ms": {"median": round(self.median_ms, 1), "max": round(self.worst_ms, 1)},
            "flow_outages_ms": [round(flow.ms, 1) for flow in self.flows],
            "router_converged_s": self.converged_s and round(self.converged_s, 2),
            "false_bfd_failures": self.false_bfd_failures,
            "sender_gap_ms": round(self.sender_gap_ms, 1),
            "sink_drops": self.sink_drops,
            "stolen_share": round(self.stolen_share, 3),
            **self.details,
        }


@dataclass(frozen=True)
class Result:
    scenario: str
    table: str
    prefixes: int
    settings: Settings
    sides: Mapping[Any, Measurement]
    """By `Side`, and perhaps a third run, `WITH_ECHOES`."""
    details: Mapping[str, Any] = field(default_factory=dict)
    """What only this scenario reports."""
    notes: Sequence[str] = ()
    """The same, in sentences."""
    violations: Sequence[str] = ()
    """What must never happen in this scenario, and did."""
    by_bfd: bool = True
    """Whether the failure is one that BFD finds."""

    def as_json(self) -> dict[str, Any]:
        return {
            "scenario": self.scenario,
            "switch": self.settings.switch,
            "speaker": self.settings.speaker,
            "families": [family.value for family in self.settings.families],
            "table": self.table,
            "prefixes": self.prefixes,
            "resolution_ms": self.settings.probe_interval_ms,
            "bfd": asdict(self.settings.bfd),
            "link_state": self.settings.link_state,
            "patient_bfd": self.settings.patient_bfd,
            "beside": self.settings.beside and asdict(self.settings.beside),
            "echoes": self.settings.echo and self.settings.echo.model_dump(),
            "without_controller": self.settings.without_controller,
            **self.details,
            **{str(side): measured.as_json() for side, measured in self.sides.items()},
            "problems": self.problems(),
            "doubts": list(self.doubts()),
        }

    def problems(self) -> list[str]:
        """All that went wrong. Any of it makes the exit status 1."""
        found = []
        for side, measured in self.sides.items():
            if measured.unrecovered:
                found.append(f"{side}: {measured.unrecovered} of the flows never recovered.")
            if measured.converged_s is None and not self.settings.orphaned(side):
                found.append(f"{side}: the router never converged.")
        return [*found, *self.violations]

    def doubts(self) -> Iterator[str]:
        """Why the figures may say more about this machine than about the router."""
        for side, measured in self.sides.items():
            interval = 1 if side == WITH_ECHOES else self.settings.probe_interval_ms
            if measured.sender_gap_ms > 2 * interval:
                yield (
                    f"{side}: the sender fell behind, and once left {measured.sender_gap_ms:.0f} "
                    f"ms between probes instead of {interval}. Outages may be that much too long."
                )
            if measured.sink_drops:
                yield f"{side}: the sink fell behind, and lost {measured.sink_drops:,} probes."
            if measured.stolen_share > _NOTABLY_STOLEN:
                cure = " If that trips BFD, give --patient-bfd, or PATIENT_BFD=1 to make."
                yield (
                    f"{side}: this virtual machine's host took {measured.stolen_share:.0%} of its "
                    f"time.{'' if self.settings.patient_bfd else cure}"
                )
            if measured.false_bfd_failures:
                yield f"{side}: BFD failed on a healthy link ({measured.false_bfd_failures} times)."
