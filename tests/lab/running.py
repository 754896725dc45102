"""What the tests that run a lab share."""

import os
import subprocess
import sys

import pytest

from supercharger.errors import RunError
from supercharger_lab import machine

LAB = [sys.executable, "-m", "supercharger_lab"]
# Slow timers and few packets, so that a busy machine is not taken for a failure.
SLOW_BFD = ["--bfd-interval-ms", "300"]
GENTLE = [*SLOW_BFD, "--probe-interval-ms", "50"]


def needs_lab(*programs):
    try:
        machine.check(*programs)
        if os.geteuid() != 0:
            raise RunError("the lab needs root")
    except RunError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))


def finish(command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done
