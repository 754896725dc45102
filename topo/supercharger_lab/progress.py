"""Tells the user on standard error what the lab is doing."""

import sys
import time

_START = time.monotonic()

steps: list[tuple[float, str]] = []
"""All that this process has said, with the time of day."""


def say(text: str) -> None:
    steps.append((time.time(), text))
    print(f"[{time.monotonic() - _START:5.1f} s] {text}", file=sys.stderr, flush=True)


def warn(text: str) -> None:
    print(f"Warning: {text}", file=sys.stderr, flush=True)
