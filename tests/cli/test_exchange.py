"""`show` and `explain` at an exchange, from the command line to the engine."""

import json

import pytest

from tests.cli import served
from tests.core.exchange.test_exchange import SWIFT, running
from tests.sim.fabric import INDEX_FORM
from tests.sim.network import IN_P, P


@pytest.fixture
def run(tmp_path):
    fabric = running(INDEX_FORM + SWIFT)
    return lambda line: served.run(fabric, tmp_path, line.split())


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("show peers --participant c", "c:4"),
        ("show groups --participant a", "b, c:3"),
        ("show tags --participant a", "400-500 by c:3"),
        ("show policies --participant c", "tcp to port 4322"),
        (f"show routes {P} --participant a", "longer AS path"),
        (f"explain {IN_P} --participant a", "announced by b, c"),
        (f"explain {IN_P} --src 192.0.2.1 --protocol tcp --src-port 1 --dst-port 4322", "inbound"),
    ],
)
def test_each_command_prints_its_answer(run, line, words):
    done = run(line)
    assert done.exit_code == 0 and words in done.stdout


def test_each_participant_has_its_own_view(run):
    answers = (run(f"explain {IN_P} --json --participant {name}") for name in "abc")
    assert [json.loads(answer.output)["exit"] for answer in answers] == ["b", "c:3", "b"]
    assert "no participant is named 'z'" in str(run("show tags --participant z").exception)
