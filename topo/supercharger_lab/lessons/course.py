"""The list of lessons."""

import importlib
from dataclasses import dataclass
from typing import Protocol, cast

from supercharger.errors import InputError
from supercharger_lab.lessons.work import Finding, Work
from supercharger_lab.settings import Bfd, Settings

_PATIENT = Bfd(interval_ms=500, multiplier=10)
"""Where no peer is to fail, a busy laptop must not make one seem to."""
_CALM = Bfd(interval_ms=200, multiplier=3)
"""Quick enough for a failover, and slow enough for a laptop that is compiling."""


class Steps(Protocol):
    def start(self, work: Work, settings: Settings) -> None:
        """Inside `isolation.run`: bring the network up, and stay at a prompt."""

    def check(self, work: Work) -> list[Finding]: ...


@dataclass(frozen=True)
class Lesson:
    folder: str
    module: str
    bfd: Bfd = _PATIENT
    check_needs_root: bool = False
    needs_p4c: bool = False
    """Unless the solution is run."""

    def load(self) -> Steps:
        """This imports Mininet, so it waits until the machine has been checked."""
        return cast(Steps, importlib.import_module(f"supercharger_lab.lessons.{self.module}"))


LESSONS = {
    "1": Lesson("1-flat-fib", "flat_fib", Bfd(), check_needs_root=True),
    "2": Lesson("2-tags", "tags"),
    "3": Lesson("3-swift", "swift"),
    "4": Lesson("4-cache-hiding", "cache_hiding"),
    "5": Lesson("5-exchange", "exchange", needs_p4c=True),
    "6": Lesson("6-p4-tables", "p4_tables", _CALM, needs_p4c=True),
    "7": Lesson("7-p4-arp", "p4_arp", _CALM, needs_p4c=True),
    "8": Lesson("8-p4-liveness", "p4_liveness", _CALM, needs_p4c=True),
}


def find(number: str) -> Lesson:
    if number not in LESSONS:
        choices = "".join(f"\n  N={key}  labs/{each.folder}" for key, each in LESSONS.items())
        raise InputError(f"Name a lesson by its number:{choices}")
    return LESSONS[number]
