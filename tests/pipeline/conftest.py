import pytest

from tests.pipeline import network
from tests.pipeline.rig import KINDS, started


@pytest.fixture(scope="session", params=KINDS)
def running(request):
    yield from started(request.param)


@pytest.fixture
def rig(running):
    """Each switch in turn, programmed for one router and two peers."""
    network.set_up(running)
    return running


@pytest.fixture
def client(rig):
    return rig.client
