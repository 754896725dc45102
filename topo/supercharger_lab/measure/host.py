"""The machine that a measurement was taken on."""

import os
import platform
import re
import subprocess
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from supercharger_lab.infra.machine import FRR


@cache
def facts() -> dict[str, Any]:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.M)
    zebra = subprocess.run([FRR / "zebra", "--version"], capture_output=True, text=True).stdout
    return {
        "cpu": model[1] if model else platform.machine(),
        "cores": len(os.sched_getaffinity(0)),
        "memory_gb": round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30),
        "linux": platform.release(),
        "python": platform.python_version(),
        "frr": zebra.partition("\n")[0].removeprefix("zebra version "),
    }


def describe(machine: Mapping[str, Any]) -> str:
    words = "{cores} cores of {cpu}, {memory_gb} GB, Linux {linux}, FRR {frr}, Python {python}"
    return words.format_map(machine)


def ticks() -> list[int]:
    """Where the cores' time has gone so far. The last is what a hypervisor gave to others."""
    return [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]


def stolen_since(before: list[int]) -> float:
    spent = [now - then for now, then in zip(ticks(), before, strict=True)]
    return spent[-1] / max(sum(spent), 1)
