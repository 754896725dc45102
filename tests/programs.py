import os
import shutil

import pytest


def need(program):
    """Its path. A test skips without it, but fails in CI."""
    found = shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin")
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {program}")
    return found
