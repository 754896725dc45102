import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.needs import lacks
from tests.sim.families import TWO_SESSIONS, in_ipv6

settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

IN_OWN_PROCESS = "SUPERCHARGER_TEST_IN_OWN_PROCESS"
WHOLE_NETWORKS = {"lab", "routers", "test_live.py", "test_p4_lessons.py"}
ON_LOOPBACK = {"bgp", "bmp", "bfd", "flows", "rpki", "test_scrapes.py", "test_watching.py"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """With two workers, only one runs a lab at a time, and only one binds loopback ports."""
    for item in items:
        parts = set(item.path.relative_to(Path(__file__).parent).parts)
        group = "labs" if parts & WHOLE_NETWORKS else "ports" if parts & ON_LOOPBACK else None
        item.add_marker(pytest.mark.xdist_group(group or item.path.stem))


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """These tests fork a lab, which gRPC aborts in a process where an earlier test has used it."""
    item = pyfuncitem
    forks = hasattr(item.module, "isolation") or item.path.parent.name == "routers"
    if os.environ.get(IN_OWN_PROCESS) or not forks:
        return None
    command = [sys.executable, "-m", "pytest", "-q", f"{item.path}::{item.name}"]
    environment = os.environ | {IN_OWN_PROCESS: "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if done.returncode:
        pytest.fail(done.stdout + done.stderr, pytrace=False)
    if "1 passed" not in done.stdout:
        pytest.skip(done.stdout)
    return True


@pytest.fixture(scope="session")
def data():
    """The folder of public tables and traces, which is not part of the repository."""
    if not DATA.is_dir():
        lacks(f"no test data in {DATA}")
    return DATA


@pytest.fixture(params=[None, TWO_SESSIONS], ids=["ipv4", "ipv6"])
def each_family(request):
    """Runs a test of the simulation as it is written, and again in IPv6 beside IPv4."""
    with in_ipv6(request.param):
        yield
