import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "controller" / "supercharger"
LAYERS = [
    {"model", "errors", "textfile", "__init__"},
    {"config", "classify"},
    {"core", "pipelines"},
    {"bgp", "bfd", "switch", "flows", "control", "logs"},
]
COMMANDS = {"cli", "__main__"}
NOT_IN_THE_CORE = {"asyncio", "socket", "time", "os", "subprocess", "logging", "threading", "grpc"}


def layer(part):
    """What is in no layer belongs with the daemon and replay, below the commands."""
    found = (number for number, parts in enumerate(LAYERS) if part in parts)
    return next(found, len(LAYERS) + (part in COMMANDS))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.fixture(scope="module")
def edges():
    return [
        (path.relative_to(PACKAGE), name)
        for path in PACKAGE.rglob("*.py")
        for name in imports(path)
    ]


def test_imports_point_one_way(edges):
    upward = [
        f"{path} imports {'.'.join(name)}"
        for path, name in edges
        if name[0] == "supercharger_lab"
        or (name[0] == "supercharger" and layer(name[1]) > layer(Path(path.parts[0]).stem))
    ]
    assert upward == []


def test_the_core_has_no_io_and_no_clock(edges):
    core = [(path, name[0]) for path, name in edges if path.parts[0] == "core"]
    assert core
    assert [edge for edge in core if edge[1] in NOT_IN_THE_CORE] == []


def test_exabgp_is_run_and_never_imported(edges):
    assert [path for path, name in edges if name[0] == "exabgp"] == []
