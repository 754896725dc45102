"""The command as a shell meets it: its start, its help, completion, pipes and narrow terminals."""

import json
import os
import shlex
import socket
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import pytest
import typer
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from supercharger import cli
from supercharger.cli import output, quick, sockets
from supercharger.cli.examples import EXAMPLES
from supercharger.errors import RunError
from tests.cli import served
from tests.cli.command import supercharger
from tests.sim.network import multihomed


@pytest.fixture
def controller(tmp_path):
    """A socket that gives a real answer of `show peers` to whatever it is asked."""
    answer = served.run(multihomed(), tmp_path, ["show", "peers", "--json"]).stdout

    def serve():
        while True:
            try:
                client, _ = server.accept()
            except OSError:
                return
            with client:
                client.recv(4096)
                client.sendall(answer.encode() + b"null\n")

    with socket.socket(socket.AF_UNIX) as server:
        server.bind(str(tmp_path / "s"))
        server.listen()
        threading.Thread(target=serve, daemon=True).start()
        yield tmp_path / "s"
        server.shutdown(socket.SHUT_RDWR)


def test_show_peers_imports_nothing_that_is_slow_to_load(controller):
    command = "-X", "importtime", "-m", "supercharger", "show", "peers", "--socket", controller
    done = subprocess.run([sys.executable, *command], capture_output=True, text=True, check=True)
    assert "64501" in done.stdout
    modules = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "supercharger.control" in modules
    slow = {"typer", "click", "rich", "pydantic", "asyncio", "numpy", "grpc"}
    assert not modules & (slow | {"supercharger.config", "supercharger.core"})


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_the_quick_way_prints_what_the_usual_one_does(controller, capsys, flags):
    words = ["show", "peers", *flags, "--socket", str(controller)]
    assert quick.answered(words)
    assert capsys.readouterr().out == CliRunner().invoke(cli.app, words).stdout
    assert not any(quick.answered([*words, more]) for more in ("--help", "--socket", "extra"))


@pytest.mark.parametrize("unbuffered", ["", "1"])
@pytest.mark.parametrize("more", [[], ["--router", "edge"]])
def test_a_closed_pipe_is_quiet(controller, unbuffered, more):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "supercharger", "show", "peers", "--socket", controller, *more]
    environment = os.environ | {"PYTHONUNBUFFERED": unbuffered}
    with os.fdopen(writing) as pipe:
        done = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, env=environment)
    assert (done.returncode, done.stderr) == (1, b"")


@pytest.mark.parametrize(
    ("typed", "offered"), [("show pe", ["peers", "peer"]), ("clear peer e", ["edge"])]
)
def test_the_shell_completes_commands_and_names(controller, typed, offered):
    environment = os.environ | {
        "_SUPERCHARGER_COMPLETE": "complete_bash",
        "COMP_WORDS": f"supercharger {typed}",
        "COMP_CWORD": str(len(typed.split())),
        "SUPERCHARGER_SOCKET": str(controller),
    }
    assert supercharger(env=environment).stdout.split() == offered


def commands(command, *path):
    yield path, command
    for name, below in getattr(command, "commands", {}).items():
        yield from commands(below, *path, name)


def test_every_summary_is_whole_and_every_command_has_examples_that_it_takes():
    leaves = set()
    for path, command in commands(typer.main.get_command(cli.app)):
        shown = " ".join(CliRunner().invoke(cli.app, [*path, "--help"]).stdout.split())
        for below in getattr(command, "commands", {}).values():
            summary = " ".join(below.help.partition("\n\n")[0].split())
            assert summary.replace("-", "") in shown.replace("- ", "").replace("-", "")
        if not hasattr(command, "commands"):
            leaves.add(name := " ".join(path))
            for example in EXAMPLES[name]:
                assert f"supercharger {name} {example}".strip() in shown
                command.make_context("", shlex.split(example))
    assert leaves == EXAMPLES.keys()


WORDS = st.lists(st.text("abc0:/", min_size=1, max_size=39), max_size=5)


@given(st.lists(st.lists(WORDS, min_size=12, max_size=12), min_size=1, max_size=3))
def test_a_table_fits_and_keeps_every_word_whole(cells):
    keys = [f"column_{n}" for n in range(12)]
    rows = [dict(zip(keys, map(" ".join, row), strict=True)) for row in cells]
    with pytest.MonkeyPatch.context() as patch, CliRunner().isolation() as (out, *_):
        patch.setenv("COLUMNS", "80")
        output.print_table(rows, *keys)
        sys.stdout.flush()
        text = out.getvalue().decode()
    assert all(len(line) <= 80 for line in text.splitlines())
    assert {w for row in cells for cell in row for w in cell} <= {*text.replace(";", "").split()}


@pytest.fixture
def lab(controller, monkeypatch):
    """Makes up a lab's process, behind whose root the usual path leads to the controller."""
    folder = tempfile.TemporaryDirectory(dir="/tmp")  # A socket's path must be short.
    machine = Path(folder.name)
    monkeypatch.setattr(sockets, "PROCESSES", machine)
    monkeypatch.setattr(sockets, "RUN", machine / "run")
    monkeypatch.delenv("LAB_PID", raising=False)

    def start(pid, name="supercharger-up"):
        inside = machine / pid / "root" / sockets.RUN.relative_to("/")
        inside.mkdir(parents=True)
        (inside / "s").symlink_to(controller)
        (machine / pid / "comm").write_text(f"{name}\n")

    with folder:
        yield start


def test_show_finds_the_lab_when_no_controller_runs_here(lab, capsys, monkeypatch):
    usual = sockets.RUN / "s"
    lab("7", "bash")
    with pytest.raises(RunError, match="no controller answers"):
        sockets.question(usual, "peers")
    lab("8")
    assert quick.answered(["show", "peers", "--json", "--socket", str(usual)])
    printed = capsys.readouterr()
    assert json.loads(printed.out)["role"] == "primary" and "the lab's controller" in printed.err
    changing = CliRunner().invoke(cli.app, ["drain", "--socket", str(usual)])
    assert "no controller answers" in str(changing.exception)
    lab("9")
    with pytest.raises(RunError, match="from: 8, 9"):
        sockets.question(usual, "peers")
    monkeypatch.setenv("LAB_PID", "9")
    assert sockets.question(usual, "peers")["role"] == "primary"
