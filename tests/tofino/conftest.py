import pytest

from tests.tofino.bench import make_build
from tests.tofino.stratum import Stratum


@pytest.fixture
def stratum():
    with Stratum() as server:
        yield server


@pytest.fixture
def build(tmp_path):
    make_build(tmp_path / "build", "exchange")
    make_build(tmp_path / "build", "beside")
    return make_build(tmp_path / "build")


@pytest.fixture
def attach(build):
    """The keys for a switch that someone else loads."""
    return {"build": build, "load": False}
