import pytest

from supercharger.checks import preflight
from supercharger.errors import InputError
from tests.sim.network import config_text


def check(tmp_path, echo):
    path = tmp_path / "edge.toml"
    path.write_text(config_text("ab", b=f"echo = {echo}"))
    return preflight.load(path)


@pytest.mark.parametrize("echo", ["{}", "{ interval_ms = 1, multiplier = 2 }"])
def test_these_are_kept(tmp_path, echo):
    assert check(tmp_path, echo)[1] == []


@pytest.mark.parametrize(
    ("echo", "words"),
    [
        ("{ interval_ms = 0.5 }", r"peer\[2\].echo.interval_ms: .* cannot keep an interval of 0.5"),
        ("{ interval_ms = 0 }", r"peer\[2\].echo.interval_ms"),
        ("{ interval_ms = 5000 }", r"peer\[2\].echo.interval_ms"),
        ("{ multiplier = 1 }", r"peer\[2\].echo.multiplier"),
        ("true", r"peer\[2\].echo"),
    ],
)
def test_these_are_refused_by_name(tmp_path, echo, words):
    with pytest.raises(InputError, match=words):
        check(tmp_path, echo)
