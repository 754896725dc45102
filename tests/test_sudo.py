"""Under `sudo make`, the checkout stays its owner's."""

import os
import shutil
import subprocess

from tests.needs import needs_root
from tests.test_docs import ROOT

UNDER_SUDO = {"PATH": os.environ["PATH"], "SUDO_UID": "1234", "SUDO_GID": "1234"}
PYTHON = """#!/bin/sh
case "$*" in
"-m venv"*) mkdir -p .venv/bin && cp "$0" .venv/bin/python ;;
"-m pip install"*) mkdir .venv/lib && touch .venv/lib/package ;;
esac
"""
"""It stands for Python and pip, which would take minutes and the network."""


def test_setup_gives_the_environment_to_the_user(tmp_path):
    needs_root()
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    (tmp_path / "pyproject.toml").touch()
    (python := tmp_path / "python").write_text(PYTHON)
    python.chmod(0o755)

    command = [tmp_path / "scripts" / "setup", "--python-only"]
    subprocess.run(command, env=UNDER_SUDO | {"PYTHON": str(python)}, check=True)

    made = [tmp_path / ".venv", *(tmp_path / ".venv").rglob("*")]
    assert {"package", "installed-for"} <= {path.name for path in made}
    assert {path.lstat().st_uid for path in made} == {1234}


def test_make_lets_root_write_no_bytecode():
    recipe = "bytecode: ; @echo $$PYTHONDONTWRITEBYTECODE"
    command = ["make", "-s", "--eval", recipe, "bytecode"]
    assert subprocess.check_output(command, cwd=ROOT, env=UNDER_SUDO, text=True) == "1\n"


def test_the_tests_leave_no_cache():
    needs_root()
    seen = subprocess.check_output([ROOT / "scripts" / "as-root", "env"], env=UNDER_SUDO, text=True)
    assert "no:cacheprovider" in seen
    assert "HYPOTHESIS_STORAGE_DIRECTORY=" in seen
