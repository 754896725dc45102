"""Away from a developer's machine: the wheel, another system, a user without root."""

import importlib.util
import os
import shutil
import site
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

from supercharger.errors import RunError
from supercharger_lab.infra import machine
from tests.replay.test_command import TABLE

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """The wheel, unpacked as pip would."""
    folder = tmp_path_factory.mktemp("wheel")
    (file,) = WheelBuilder(str(ROOT)).build(directory=str(folder), versions=["standard"])
    with zipfile.ZipFile(file) as archive:
        archive.extractall(folder / "unpacked")
    return folder / "unpacked"


def files(folder):
    found = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {path.as_posix() for path in found if "__pycache__" not in path.parts}


def test_the_wheel_has_both_packages_whole_with_their_compiled_programs(wheel):
    shipped = {name for name in files(wheel) if ".dist-info/" not in name}
    assert shipped == files(ROOT / "controller") | files(ROOT / "topo")
    for program in "supercharger/pipelines/bmv2", "supercharger_lab/reactive/reactive":
        assert {f"{program}.json", f"{program}.p4info.txtpb"} <= shipped


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("supercharger replay table --fail-peer 192.0.2.2 --fib-size 3", 0, "failover writes"),
        ("supercharger plan pop", 0, "writes per failure"),
        ("supercharger classify rules trace", 0, "1\n0\n"),
        ("supercharger run edge.toml", 1, "The controller needs Linux"),
        ("supercharger show peers --socket absent", 1, "no Unix sockets"),
        ("supercharger_lab run failover", 1, "The lab needs Linux"),
    ],
)
def test_off_linux_the_wheel_works_or_says_what_it_needs(wheel, tmp_path, line, status, words):
    (tmp_path / "table").write_text("".join(TABLE))
    (tmp_path / "rules").write_text("@0.0.0.0/0 0.0.0.0/0 0 : 65535 80 : 80 0x06/0xFF\n")
    (tmp_path / "trace").write_text("1 2 3 80 6\n1 2 3 81 6\n")
    done = subprocess.run(
        [sys.executable, ROOT / "tests" / "elsewhere.py", *line.split()],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(wheel)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
    assert words in (done.stderr if status else done.stdout)


@pytest.fixture
def linux(monkeypatch):
    monkeypatch.setenv("PATH", os.environ["PATH"])
    monkeypatch.setattr(sys, "platform", "linux")


def test_a_missing_system_package_comes_with_the_command_that_installs_it(linux, monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda tool: tool != "ifconfig")
    with pytest.raises(RunError, match=r"apt-get install --no-install-recommends net-tools$"):
        machine.check()


@pytest.mark.parametrize("missing", ["mininet", "distutils"])
def test_so_does_a_missing_python_package(linux, monkeypatch, missing):
    monkeypatch.setattr(shutil, "which", lambda tool: tool)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: name != missing)
    with pytest.raises(RunError, match="pip install mininet setuptools"):
        machine.check()


def test_under_sudo_a_users_own_installation_is_still_found(monkeypatch):
    started = []
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    monkeypatch.setattr(os, "isatty", lambda descriptor: True)
    monkeypatch.setattr(os, "execvp", lambda program, arguments: started.extend(arguments))
    monkeypatch.setattr(shutil, "which", lambda tool: tool)
    monkeypatch.setattr(site, "ENABLE_USER_SITE", True)
    machine.become_root(["-m", "supercharger_lab"])
    assert f"PYTHONUSERBASE={site.getuserbase()}" in started
