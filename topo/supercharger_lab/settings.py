"""What every scenario can be told."""

import enum
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from supercharger.config.echo import Echo
from supercharger_lab.addresses import IPV4_ONLY, Families
from supercharger_lab.infra.switches import SwitchKind

_PATIENT_MULTIPLIER = 100
WITH_ECHOES = "echo"
"""The name of a third run, beside the two sides."""


class Side(enum.StrEnum):
    ALONE = "alone"
    SUPERCHARGED = "supercharged"


@dataclass(frozen=True)
class Bfd:
    interval_ms: int = 30
    multiplier: int = 3

    @property
    def detection_ms(self) -> int:
        return self.interval_ms * self.multiplier


@dataclass(frozen=True)
class Beside:
    router: Literal["frr", "bird"] = "frr"
    routes_from: Literal["add-path", "bmp"] = "bmp"


@dataclass(frozen=True)
class Settings:
    switch: SwitchKind
    output: Path
    bfd: Bfd = Bfd()
    flows: int = 100
    probe_interval_ms: int = 10
    sides: tuple[Side, ...] = tuple(Side)
    speaker: Literal["builtin", "exabgp"] = "exabgp"
    """What holds the controller's sessions with the peers."""
    families: Families = IPV4_ONLY
    """Each has its own BGP and BFD sessions."""
    link_state: bool = False
    """Whether the switch tells the controller of a lost link, which BFD must otherwise find."""
    patient_bfd: bool = False
    """For a machine that stalls: only the peer that is about to be cut gets `bfd`'s multiplier."""
    beside: Beside | None = None
    """Without it, the controller is in line."""
    echo: Echo | None = None
    """For each peer of the supercharged side."""
    without_controller: bool = False
    """Every controller is killed before the failure."""
    hold_down_s: float | None = None
    """A hold-down that does not double, in place of the controller's own."""
    label: str | None = None
    """Names the run in its messages and logs. By default its side does."""

    def orphaned(self, side: str) -> bool:
        """Whether the router has no controller left to tell it of the failure."""
        return self.without_controller and not self.beside and side != Side.ALONE

    @property
    def echo_key(self) -> str:
        """A line for a peer's, a participant's or a link's section."""
        if self.echo is None:
            return ""
        interval_ms, multiplier = self.echo.interval_ms, self.echo.multiplier
        return f"echo = {{ interval_ms = {interval_ms:g}, multiplier = {multiplier} }}\n"

    @property
    def bfd_at_start(self) -> Bfd:
        multiplier = max(self.bfd.multiplier, _PATIENT_MULTIPLIER * self.patient_bfd)
        return Bfd(self.bfd.interval_ms, multiplier)
