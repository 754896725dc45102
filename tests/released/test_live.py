"""The lab's scenarios keep the JSON fields that a release gave them."""

import pytest

from tests.lab.running import needs_lab
from tests.released import observe
from tests.released.compare import RELEASES, lost_fields, recorded


@pytest.mark.parametrize(
    ("release", "command"),
    [(release, command) for release in RELEASES for command in recorded(release, "lab.fields")],
    ids=lambda value: getattr(value, "name", None) or value.split()[1],
)
def test_a_scenario_keeps_its_json_fields(release, command, tmp_path):
    needs_lab("softflowd")
    now = observe.lab_fields(tmp_path / "results", command)
    assert lost_fields(recorded(release, "lab.fields")[command], now) == []
