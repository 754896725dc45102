import os

import pytest

from tests.pipeline import network
from tests.pipeline.rig import KINDS, started
from tests.tofino.model import shadow

PROFILES = os.environ.get("TOFINO_PROFILES", "").split()
"""`make tofino-test` names these. The suite then runs on the chip's model, beside BMv2."""


@pytest.fixture(scope="session", params=PROFILES or KINDS)
def running(request):
    if request.param in KINDS:
        yield from started(request.param)
    else:
        with shadow.Shadowed(request.param) as rig:
            yield rig


def pytest_collection_modifyitems(items):
    if PROFILES:
        items[:] = [item for item in items if "running" in item.fixturenames]


def pytest_terminal_summary(terminalreporter):
    for profile, packets in shadow.compared.items():
        terminalreporter.line(f"{packets} packets went through the model of the {profile} profile")


@pytest.fixture
def rig(running):
    """Each switch in turn, programmed for one router and two peers."""
    network.set_up(running)
    return running


@pytest.fixture
def client(rig):
    return rig.client
