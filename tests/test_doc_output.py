"""A block in the manual that begins with `$ supercharger` shows what that command really prints.

With UPDATE_DOCS=1, the pages get today's output instead.
"""

import os
import re
import shlex
from collections import Counter

import pytest
from typer.testing import CliRunner

from supercharger import cli
from supercharger.checks.doctor import machine
from supercharger.daemon.commands import Commands
from tests.cli import served
from tests.cli.test_doctor import dual_homed
from tests.sim.network import Network, P, config_text, multihomed
from tests.test_docs import ROOT

BLOCK = re.compile(r"^```\n\$ supercharger (.*)\n((?s:.*?))^```", re.M)
DATE = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d")
SHOWN = [
    (page.name, line)
    for page in sorted(ROOT.glob("docs/*.md"))
    for line, _ in BLOCK.findall(page.read_text())
]


def edge(folder):
    """Three peers, of which one is down. The config's file has been changed since the start."""
    network = Network("abc")
    for name in "ab":
        network.announce(name, P, settle=False)
    network.announce("a", "203.0.113.0/24", path=[64500, 64511])
    network.fail("c")
    network.run(90, step=5)
    changed = config_text("abcd", a="local_pref = 50", b="local_pref = 199\nhold_time_s = 30")
    (folder / "config.toml").write_text(changed)
    return network


def filtering(_):
    rule = 'import_rules = [{ name = "not theirs", origin = 64511, action = "reject" }]'
    network = multihomed(a=rule)
    network.announce("a", P, path=[64500, 64496, 64510])
    network.announce("a", "203.0.113.0/24", path=[64500, 64511])
    return network


def rerouting(_):
    network = Network("ab")
    prefixes = [f"10.{n // 250 + 1}.{n % 250}.0/24" for n in range(5000)]
    network.announce("a", *prefixes[:4000], path=[64500, 64510], settle=False)
    network.announce("a", *prefixes[4000:], path=[64500, 64511], settle=False)
    network.announce("b", *prefixes, path=[64501, 64505], settle=False)
    network.run(15)
    network.freeze_router()
    network.withdraw("a", *prefixes[:2500])
    network.run(1)
    return network


SITES = {
    "commands.md": edge,
    "policy.md": filtering,
    "swift.md": rerouting,
    "beside.md": lambda _: dual_homed(),
    "troubleshooting.md": lambda _: dual_homed(local_pref=200),
}


@pytest.fixture
def traffic(monkeypatch):
    """Each entry of the switch counts 1,000 packets between two readings."""
    readings = Counter()

    async def packets(commands, table):
        readings[table] += 1000
        return Counter(dict.fromkeys(commands._engine.tables.wanted[table], readings[table]))

    monkeypatch.setattr(Commands, "_packets", packets)
    monkeypatch.setattr(machine, "switch_interfaces", lambda grpc: {})


@pytest.mark.parametrize(("name", "line"), SHOWN)
def test_the_page_shows_the_real_output(name, line, traffic, tmp_path, monkeypatch, request):
    monkeypatch.setenv("COLUMNS", "80")
    if line.startswith("classify"):
        monkeypatch.chdir(request.getfixturevalue("data") / "classbench")
        done = CliRunner().invoke(cli.app, shlex.split(line))
    else:
        done = served.run(SITES[name](tmp_path), tmp_path, shlex.split(line))
    assert done.stdout, f"{done.output}{done.exception!r}"

    page = ROOT / "docs" / name
    text = page.read_text()
    (block,) = (each for each in BLOCK.finditer(text) if each[1] == line)
    if os.environ.get("UPDATE_DOCS"):
        page.write_text(text[: block.start(2)] + done.stdout + text[block.end(2) :])
    else:
        assert DATE.sub("", block[2]) == DATE.sub("", done.stdout)
