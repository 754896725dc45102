"""Only core/dataplane/ and switch/ know where a field lies in a key or in an action."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "controller" / "supercharger"
INSIDE = "core/dataplane/", "switch/"
KEY = "Key: TypeAlias = tuple[int, ...]"
OFFENCES = """
from supercharger.core.dataplane.entries import Key

def written() -> Key: return (1, 2)
def indexed(key: Key) -> None: print(key[0])
def unpacked(key: Key) -> None: _, _ = key
def looked_up(packets: dict[Key, int]) -> None: packets.get((1,))
"""


def test_actions_are_built_and_read_by_the_schema():
    found = [
        f"{name}:{node.lineno}"
        for path in PACKAGE.rglob("*.py")
        if not (name := path.relative_to(PACKAGE).as_posix()).startswith(INSIDE)
        for node in ast.walk(ast.parse(path.read_text()))
        if (isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] == "Action")
        or (isinstance(node, ast.Attribute) and node.attr == "arguments")
    ]
    assert found == []


def test_no_key_is_written_or_taken_apart_by_position(tmp_path):
    """mypy is told that a key is no tuple. It must object to the offences above, and no more."""
    pytest.importorskip("mypy")
    entries, scapegoat = PACKAGE / "core" / "dataplane" / "entries.py", PACKAGE / "__main__.py"
    (tmp_path / "opaque.py").write_text(entries.read_text().replace(KEY, "class Key: ..."))
    (tmp_path / "offences.py").write_text(OFFENCES)
    command = [sys.executable, "-m", "mypy", "--config-file=", f"--cache-dir={tmp_path}"]
    command += ["--no-site-packages", "--ignore-missing-imports", "-p", PACKAGE.name]
    command += ["--shadow-file", entries.relative_to(PACKAGE.parent), tmp_path / "opaque.py"]
    command += ["--shadow-file", scapegoat.relative_to(PACKAGE.parent), tmp_path / "offences.py"]
    said = subprocess.run(command, cwd=PACKAGE.parent, capture_output=True, text=True).stdout

    errors = re.findall(r"^supercharger/(\S+): (?:error|note): .*\bKey\b", said, re.MULTILINE)
    outside = [place for place in dict.fromkeys(errors) if not place.startswith(INSIDE)]
    assert outside == [f"__main__.py:{line}" for line in range(4, 8)]
