import json
import shlex

import pytest

from supercharger.cli import operate
from tests.cli import served


class Operator:
    """Types commands. Whatever is printed for people must fit 80 columns."""

    def __init__(self, folder):
        self.folder = folder

    def run(self, network, line):
        return served.run(network, self.folder, shlex.split(line))

    def reads(self, network, line):
        done = self.run(network, line)
        assert done.exit_code == 0, f"{done.output}{done.exception!r}"
        assert max(map(len, done.stdout.splitlines())) <= 80, done.stdout
        print(done.stdout)
        return " ".join(done.stdout.split())

    def asks(self, network, line):
        done = self.run(network, f"{line} --json")
        assert done.exit_code == 0, f"{done.output}{done.exception!r}"
        return json.loads(done.stdout)

    def is_refused(self, network, line):
        error = self.run(network, line).exception
        assert error.exit_status == 2
        return str(error)


@pytest.fixture
def operator(tmp_path, monkeypatch):
    monkeypatch.setattr(operate, "QUIET_S", 0)
    monkeypatch.setenv("COLUMNS", "80")
    return Operator(tmp_path)
