"""What a test needs of the machine.

It skips without something that `scripts/setup` installs or `make test` gets, but fails in CI.
"""

import os
import shutil
import subprocess

import pytest

from supercharger.pipelines import build
from supercharger_lab.infra import switches

needs_p4c = pytest.mark.skipif(not shutil.which(build.COMPILER), reason="p4c is not installed")


def lacks(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def needs_program(name):
    """Returns its path."""
    return shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin") or lacks(f"needs {name}")


def needs_root():
    if os.geteuid() != 0:
        lacks("needs root")


def needs_switch(kind):
    """No setup installs BMv2, so this skips in CI too."""
    if kind == "bmv2" and not shutil.which(switches.BMV2):
        pytest.skip("BMv2 is not installed")


def needs_real_time():
    """A container may not allow it, so this skips in CI too."""
    if subprocess.run(["chrt", "--rr", "10", "true"], capture_output=True).returncode:
        pytest.skip("real-time scheduling is not allowed here")
