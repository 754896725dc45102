"""What every scenario can be told."""

import enum
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from supercharger_lab.switches import SwitchKind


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
class Settings:
    switch: SwitchKind
    output: Path
    bfd: Bfd = Bfd()
    flows: int = 100
    probe_interval_ms: int = 10
    sides: tuple[Side, ...] = tuple(Side)
    speaker: Literal["builtin", "exabgp"] = "exabgp"
    """What holds the controller's sessions with the peers."""
    link_state: bool = False
    """Whether the switch tells the controller of a lost link, which BFD must otherwise find."""
