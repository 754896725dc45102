"""Every command in the manual and the lessons, against the real programs.

A `supercharger` command in a block is run, on small inputs with the names that the pages use, and
with a test's engine for a controller. Any other command, and one in a sentence, is only parsed.
"""

import argparse
import gc
import gzip
import importlib.util
import json
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from supercharger import cli
from supercharger.cli import operate
from supercharger_lab import cli as lab_cli
from supercharger_lab.infra import switches
from tests.cli import served
from tests.planning.test_commands import LINE
from tests.replay.test_command import TABLE
from tests.sim.fabric import INDEX_FORM, Fabric, config_text, participant
from tests.sim.network import P, multihomed
from tests.sim.network import config_text as edge_config_text
from tests.test_doc_output import SHOWN
from tests.test_docs import PAGES, ROOT

OURS = re.compile(r"(supercharger(-lab)?|make|python -m|scripts/bench)( |$)")
BEFORE = re.compile(r"^(\$ |mininet> )?(sudo )?(\.venv/bin/)?")
PLACEHOLDER = re.compile(r"[A-Z][A-Z-]*(…|\.\.\.)?")
LIVE = {"show", "explain", "reload", "drain", "clear", "doctor"}
ONLY_PARSED = {"run", "selftest"}
"""These need a switch. tests/daemon/test_watching.py and tests/tofino run them."""

NO_COMMAND = {"supercharger", "supercharger cache 1"}
"""The name of the systemd unit's group, and the first line of the cache's file."""


ISDX = {
    "VNHs": "10.0.1.0/24",
    "Route Server": {"IP": "10.0.0.254", "Port": 9},
    "Participants": {
        str(n): {
            "ASN": 64500 + n,
            "Peers": [3 - n],
            "Ports": [{"Id": n, "IP": f"10.0.0.{n}", "MAC": f"00:00:5e:00:53:0{n}"}],
        }
        for n in (1, 2)
    },
}


def commands(text):
    """Each command's line, and whether it stands in a block."""
    for number, part in enumerate(re.split(r"^ *```.*\n", text, flags=re.M)):
        in_block = bool(number % 2)
        lines = part.replace("\\\n", " ").splitlines() if in_block else part.split("`")[1::2]
        for line in lines:
            line = BEFORE.sub("", " ".join(line.split()))
            if OURS.match(line) and line not in NO_COMMAND:
                yield line, in_block


def words_of(line):
    """With what is optional, and without a comment or a redirection."""
    line = re.split(r" [>|&]", line)[0].replace("[", "").replace("]", "")
    return shlex.split(line, comments=True)


FOUND = [found for page in PAGES for found in commands(page.read_text())]
RUN = {
    line
    for line, in_block in FOUND
    if in_block and line.startswith("supercharger ") and line.split()[1] not in ONLY_PARSED
} - {f"supercharger {line}" for _, line in SHOWN}
"""test_doc_output.py runs those whose output is shown."""

IN_BLOCKS = {line for line, in_block in FOUND if in_block}


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    table = "".join(TABLE)
    for name, text in {
        "TABLE": table,
        "traffic.csv": "198.51.100.7,1000\n",
        "fw1_1K": "@192.0.2.0/24 0.0.0.0/0 0 : 65535 80 : 80 0x06/0xFF\n",
        "fw1_1K_trace": "192.0.2.1 198.51.100.7 1024 80 6\n",
        "Abilene.graphml": LINE,
        "Sago.gml": LINE,
    }.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "rib.mrt.gz").write_bytes(gzip.compress(table.encode()))
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    shutil.copy(ROOT / "examples" / "edge.toml", tmp_path)
    (tmp_path / "DIR").mkdir()
    (tmp_path / "DIR" / "sdx_global.cfg").write_text(json.dumps(ISDX))
    (tmp_path / "DIR" / "sdx_policies.cfg").write_text("{}")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(operate, "QUIET_S", 0)
    # These commands expect to have their process to themselves.
    monkeypatch.setattr(gc, "disable", lambda: None)
    monkeypatch.setattr(gc, "freeze", lambda: None)
    return tmp_path


def controller(folder, at_an_exchange):
    if at_an_exchange:
        web = [{"protocol": "tcp", "dst_port": 80, "to": "B"}]
        everyone = participant("A", 1, outbound=web), participant("B", 2), participant("C", 3)
        network, text = Fabric(*everyone, extra=INDEX_FORM), config_text(everyone, INDEX_FORM)
        for port in 2, 3:
            network.announce(port, P)
    else:
        network, text = multihomed(), edge_config_text("ab")
    (folder / "config.toml").write_text(text.replace('name = "a"', 'name = "transit-a"'))
    if not at_an_exchange:
        assert served.run(network, folder, ["reload"]).exit_code == 0
    return network


@pytest.mark.parametrize("line", sorted(RUN))
def test_it_runs(line, inputs):
    arguments = words_of(line)[1:]
    if arguments[0] in LIVE:
        done = served.run(controller(inputs, "--participant" in line), inputs, arguments)
    else:
        done = CliRunner().invoke(cli.app, arguments)
    assert done.exit_code == 0, f"{done.output}{done.exception!r}"
    assert done.stdout


def parse_typer(app, words, whole):
    command = typer.main.get_command(app)
    while words and hasattr(command, "commands") and not words[0].startswith("-"):
        if PLACEHOLDER.fullmatch(words[0]):
            return
        assert words[0] in command.commands, f"there is no command {words[0]}"
        command, words = command.commands[words[0]], words[1:]
    if whole and "--help" not in words:
        command.make_context("", list(words))
    flags = {"--help", *(flag for each in command.params for flag in each.opts)}
    assert {word.partition("=")[0] for word in words if word.startswith("--")} <= flags


class Parsed(BaseException):
    pass


def parse_module(module, words):
    """Start the module, and stop it as soon as argparse has taken its arguments."""
    spec = importlib.util.find_spec(module)
    assert spec, f"there is no module {module}"
    if spec.submodule_search_locations:
        spec = importlib.util.find_spec(f"{module}.__main__")
    if "parse_args(" not in Path(spec.origin).read_text():
        assert not [word for word in words if word.startswith("-")]
        return
    parse = argparse.ArgumentParser.parse_args

    def parse_and_stop(parser, *_):
        parse(parser, words)
        raise Parsed

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Parsed):
        patch.setattr(argparse.ArgumentParser, "parse_args", parse_and_stop)
        patch.delitem(sys.modules, spec.name, raising=False)
        runpy.run_module(module, run_name="__main__")


def output(*command, **keys):
    return subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True, text=True, **keys)


@cache
def benchmarks():
    return set(output("scripts/bench", "--list").stdout.split())


def parse_make(words, whole):
    """Follow the target to the commands that it would run, and parse those."""
    variables = dict(word.split("=", 1) for word in words if "=" in word)
    assert variables.keys() <= set(re.findall(r"(\w+)=", output("make", "-s", "help").stdout))
    recipe = output("make", "-sn", "-o", "setup", "-o", "python", *words).stdout
    for line in recipe.replace("\\\n", " ").splitlines():
        line = BEFORE.sub("", line.removeprefix("scripts/as-root "))
        if OURS.match(line) and not line.startswith("python -m pytest"):
            environment = {"PATH": os.environ["PATH"], **variables}
            expanded = output("sh", "-c", f"printf '%s\\n' {line}", env=environment).stdout
            parse(expanded.splitlines(), whole)


def parse(words, whole):
    """A command that is not `whole`, as in a sentence, may leave its arguments out."""
    match words:
        case ["supercharger", *rest]:
            parse_typer(cli.app, rest, whole)
        case ["supercharger-lab", *rest]:
            parse_typer(lab_cli.app, rest, whole)
        case ["python", "-m", module, *rest]:
            parse_module(module, rest)
        case ["scripts/bench", *names]:
            assert {name for name in names if not PLACEHOLDER.fullmatch(name)} <= benchmarks()
        case ["make", *rest]:
            parse_make(rest, whole)


@pytest.mark.parametrize("line", sorted({line for line, _ in FOUND} - RUN))
def test_it_is_understood(line):
    parse(words_of(line), line in IN_BLOCKS)


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("supercharger replay rib.mrt.gz --fail-peers 192.0.2.1", "--fail-peers"),
        ("supercharger show nothing", "there is no command nothing"),
        ("supercharger-lab run failover --switch tofino", "tofino"),
        ("make walk", "walk"),
        ("make run PREFIX=1000", "'PREFIX'"),
        ("make run SWITCH=tofino", "tofino"),
        ("make bench BENCH=soak", "soak"),
        ("python -m supercharger_lab.lessons start 1 --solved", "--solved"),
    ],
)
def test_a_wrong_command_would_be_noticed(line, fault, capsys):
    with pytest.raises((Exception, SystemExit)) as raised:
        parse(words_of(line), whole=True)
    assert fault in f"{raised.value} {capsys.readouterr().err}"


def test_the_manual_starts_bmv2_as_the_lab_does(monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda name: name)
    page = (ROOT / "docs" / "switches.md").read_text().replace("\\\n", " ")
    (line,) = re.findall(r"^simple_switch_grpc .*", page, re.M)
    assert line.split() == switches.command("bmv2", {n: f"sw{n}" for n in (1, 2, 11, 12)})


def test_commands_are_found_in_blocks_and_in_sentences():
    page = "Try `make\nrun`:\n```sh\n$ sudo .venv/bin/python -m x \\\n  -y\nls\n```\n"
    assert list(commands(page)) == [("make run", False), ("python -m x -y", True)]
