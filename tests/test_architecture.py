import ast
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "controller" / "supercharger"
LAYERS = [
    {"model", "errors", "textfile", ""},
    {"config", "classify"},
    {"core", "pipelines"},
    {"bgp", "bfd", "switch", "flows", "rpki", "control"},
    {"bmp"},
    {"views", "checks", "vendors"},
    {"daemon", "replay", "planning"},
    {"cli", "__main__"},
]
CORE = [
    {""},
    {"outputs"},
    {"dataplane"},
    {"l2"},
    {"routing"},
    {"liveness"},
    {"tags"},
    {"contracts"},
    {"swift", "acl", "cache", "echo"},
    {"router", "exchange"},
    {"beside"},
    {"ha"},
    {"engine"},
    {"reload"},
]
ENGINE_USERS = {"daemon", "views", "replay", "planning"}
NOT_IN_THE_CORE = {"asyncio", "socket", "time", "os", "subprocess", "logging", "threading", "grpc"}

MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix("__init__").strip("."): (
        ast.parse(path.read_text())
    )
    for path in PACKAGE.rglob("*.py")
}


def part(module, depth):
    return [*module.split("."), ""][depth]


def rank(order, name):
    (found,) = (number for number, names in enumerate(order) if name in names)
    return found


def imported(tree):
    """Wherever it stands: in a function, or under TYPE_CHECKING."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.fixture(scope="module")
def graph():
    def ours(tree):
        for name in imported(tree):
            if part(name, 0) == "supercharger":
                name = name.partition(".")[2]
                yield name if name in MODULES else name.rpartition(".")[0]

    return {module: set(ours(tree)) for module, tree in MODULES.items()}


@pytest.fixture(scope="module")
def edges(graph):
    return [(module, target) for module, targets in graph.items() for target in targets]


def test_imports_point_one_way(edges):
    assert [(a, b) for a, b in edges if rank(LAYERS, part(b, 0)) > rank(LAYERS, part(a, 0))] == []


def test_a_package_of_the_core_imports_only_those_before_it(edges):
    inside = [(a, b) for a, b in edges if part(a, 0) == part(b, 0) == "core"]
    across = [(a, b) for a, b in inside if part(a, 1) != part(b, 1)]
    assert across
    assert [(a, b) for a, b in across if rank(CORE, part(b, 1)) >= rank(CORE, part(a, 1))] == []


def test_there_is_no_circle_of_imports(graph):
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_only_those_who_drive_the_engine_or_show_it_import_it(edges):
    users = {module for module, target in edges if target == "core.engine"}
    assert {user for user in users if part(user, 0) not in ENGINE_USERS} == {"core.reload"}


def test_the_product_imports_neither_the_lab_nor_exabgp():
    used = {part(name, 0) for tree in MODULES.values() for name in imported(tree)}
    assert used.isdisjoint({"supercharger_lab", "exabgp", "tests"})


def test_the_core_has_no_io_and_no_clock():
    core = [tree for module, tree in MODULES.items() if part(module, 0) == "core"]
    assert core
    assert {part(name, 0) for tree in core for name in imported(tree)} & NOT_IN_THE_CORE == set()


def test_no_isinstance_picks_between_router_and_exchange():
    kinds = "ExchangeConfig", "ExchangeRole", "RouterRole"
    calls = [
        (module, ast.unparse(node))
        for module, tree in MODULES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance"
    ]
    assert calls
    assert [call for call in calls if any(kind in call[1] for kind in kinds)] == []


def test_only_liveness_writes_health():
    writers = {
        module.rpartition(".")[0]
        for module, tree in MODULES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and node.attr in ("health", "dead", "wrong_mac")
        and ast.unparse(node.value) != "self"
    }
    assert writers == {"core.liveness"}
