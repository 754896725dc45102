"""Every reader's stated limits, met by the real command with 2 GB of address space."""

import bz2
import lzma
import random
from xml.etree import ElementTree

import networkx as nx
import pytest

from supercharger import config
from supercharger.cli import isdx
from supercharger.errors import InputError
from supercharger.planning import topology
from supercharger.textfile import check_nesting, read_text
from tests.cli.command import supercharger
from tests.planning.test_commands import LINE
from tests.planning.test_topology import gml
from tests.replay.test_command import TABLE


def capped():
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))


@pytest.fixture(scope="module")
def gigabytes():
    return {byte: bz2.compress(byte * (4 << 20)) * 1000 for byte in (b" ", b"\n")}


@pytest.mark.parametrize(
    ("command", "byte"),
    [
        ("check big", b" "),
        ("replay big", b"\n"),
        ("replay table --fib-size 4 --traffic big", b"\n"),
        ("plan topology big", b" "),
        ("classify big big", b"\n"),
    ],
)
def test_a_small_file_that_unpacks_to_gigabytes(tmp_path, gigabytes, command, byte):
    (tmp_path / "big").write_bytes(gigabytes[byte])
    (tmp_path / "table").write_text("".join(TABLE))
    done = supercharger(*command.split(), cwd=tmp_path, preexec_fn=capped)
    assert done.returncode == 2
    assert "big: unpacks to more than the limit of 500 times its size" in done.stderr


def test_a_large_file_is_refused_unread(tmp_path):
    with (tmp_path / "large").open("wb") as file:
        file.truncate(17 << 20)
    with pytest.raises(InputError, match="larger than the limit of 16 MB"):
        config.load(tmp_path / "large")


def test_xz_is_read_and_its_damage_named(tmp_path):
    packed = lzma.compress(b"some text\n" * 50)
    (tmp_path / "x").write_bytes(packed)
    assert read_text(tmp_path / "x") == "some text\n" * 50
    (tmp_path / "x").write_bytes(packed[:30] + bytes(9) + packed[39:])
    with pytest.raises(InputError, match="compressed data is damaged"):
        read_text(tmp_path / "x")


@pytest.mark.parametrize(
    "text",
    [
        ".".join(["a"] * 40_000) + " = 1",
        "[" + " . ".join(['"a=,#"'] * 40_000) + "]",
        "a = " + "[" * 40_000,
        "a = " + "{b=" * 40_000,
    ],
    ids=["key", "section", "lists", "tables"],
)
def test_deep_toml(text):
    with pytest.raises(InputError, match=r"line 2: is nested deeper than the limit of 32"):
        config.parse("\n" + text)


def test_dots_and_brackets_in_strings_and_comments_are_no_nesting():
    deep = "[." * 99
    check_nesting(f"# {deep}\na = \"\\\"{deep}\"\nb = '''\n'{deep}'''\nc = [{'1.5,' * 99}]", "x")


def test_a_number_too_long_for_python_is_an_error():
    with pytest.raises(InputError, match="not valid TOML"):
        config.parse("a = " + "9" * 20_000)


def test_deep_json(tmp_path):
    (tmp_path / "sdx_global.cfg").write_text("[" * 40_000)
    with pytest.raises(InputError, match="deeper than the limit of 32"):
        isdx.convert(tmp_path, 65000)


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (gml(10_001, (0, 1)), "more nodes than the limit of 10,000"),
        (gml(7500, *[(n, n + 1) for n in range(7499)]), "hops across are more than the limit"),
        ("graph [ " + "a [ " * 99, "deeper than the limit"),
        ("<graphml>" + "<a>" * 99, "deeper than the limit"),
    ],
    ids=["nodes", "line", "gml", "graphml"],
)
def test_a_network_past_a_limit(tmp_path, text, limit):
    (tmp_path / "net").write_text(text)
    with pytest.raises(InputError, match=limit):
        topology.read(tmp_path / "net", pytest.fail)


def test_a_network_of_7500_nodes_is_planned(tmp_path):
    links = [(n, random.Random(n).randrange(n)) for n in range(1, 7500)]
    (tmp_path / "net").write_text(gml(7500, *links))
    network, tree = topology.read(tmp_path / "net", pytest.fail), nx.Graph(links)
    assert network.diameter == nx.diameter(tree, usebounds=True)
    assert nx.shortest_path_length(tree, *network.farthest) == network.diameter


def test_control_characters_in_a_name_reach_neither_the_terminal_nor_the_svg(tmp_path):
    name = "a\x1b[2J\x07\x9bb"
    (tmp_path / name).write_text(LINE)
    drawn = supercharger("plan", "topology", name, "--plot", "plan.svg", cwd=tmp_path)
    refused = supercharger("replay", name, cwd=tmp_path)
    for text in drawn.stdout, refused.stderr:
        assert r"a\x1b[2J\x07\x9bb" in text
        assert text.replace("\n", "").isprintable()
    assert ElementTree.parse(tmp_path / "plan.svg").getroot().tag.endswith("svg")
