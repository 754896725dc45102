"""The memory and processor time that a process and its children have taken."""

import os
import re
from collections.abc import Iterator
from pathlib import Path


def with_children(pid: int) -> dict[str, float]:
    """Each one's peak counts, whenever it came, and so do the pages that they share."""
    peak_kib = ticks = 0
    for process in _processes(pid):
        peak_kib += sum(map(int, re.findall(r"VmHWM:\s*(\d+)", (process / "status").read_text())))
        user, system = (process / "stat").read_text().rpartition(")")[2].split()[11:13]
        ticks += int(user) + int(system)
    return {
        "peak_memory_mb": round(peak_kib * 1024 / 1e6),
        "cpu_s": ticks / os.sysconf("SC_CLK_TCK"),
    }


def _processes(pid: int) -> Iterator[Path]:
    for status in Path("/proc").glob("[0-9]*/status"):
        try:
            text = status.read_text()
        except OSError:  # It has just ended.
            continue
        if re.search(rf"^P?Pid:\s*{pid}$", text, re.MULTILINE):
            yield status.parent
