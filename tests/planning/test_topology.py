"""Topology files as they are published, as people save them, and as they should not be."""

import gzip

import networkx as nx
import pytest

from supercharger.errors import InputError
from supercharger.planning import topology
from supercharger.planning.reactive import Application

# A line of three with a repeated label, and two links between its first two nodes.
GML = """\
Creator "someone"
graph [
  # a comment with "a quote and a ]
  node [ id 0 label "Z&#252;rich [1] #2" graphics [ id 7 x -1.5e3 ] ]
  node [ id 1 label "Genève" ]
  node [ id 2 label "Genève" ]
  edge [ source 0 target 1 ]
  edge [ source 1 target 0 id "e1" ]
  edge [ source 1 target 2 ]
]
"""
GRAPHML = """\
<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key attr.name="label" for="node" id="d0"/>
  <graph edgedefault="undirected">
    <node id="0"><data key="d0">Z&#252;rich [1] #2</data></node>
    <node id="1"><data key="d0">Genève</data></node>
    <edge source="0" target="1"/>
    <edge source="1" target="0"/>
    <edge source="1" target="2"/>
    <node id="2"><data key="d0">Genève</data></node>
  </graph>
</graphml>
"""
SAVED = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "latin-1": lambda text: text.encode("latin-1"),
    "declared": lambda text: text.replace("utf-8", "ISO-8859-15").encode("iso8859-15"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "empty lines": lambda text: f"\n\n{text}\n\n".encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.fixture
def read(tmp_path):
    def read(content, warn=pytest.fail):
        file = tmp_path / "net.txt"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return topology.read(file, warn)

    return read


def gml(nodes, *links, extra=""):
    parts = [f"node [ id {node} ]" for node in range(nodes)]
    parts += [f"edge [ source {one} target {other} ]" for one, other in links]
    return "\n".join([f"graph [ {extra}", *parts, "]"])


def shape(network):
    return len(network.labels), len(network.links), network.diameter


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("text", [GML, GRAPHML], ids=["gml", "graphml"])
def test_a_file_reads_the_same_however_it_was_saved(read, text, saved):
    network = read(SAVED[saved](text))
    assert network.labels == ("Zürich [1] #2", "Genève", "Genève")
    assert network.links == ((0, 1), (1, 0), (1, 2))
    assert network.paths == {"max_path": 3, "average_path": pytest.approx(1 + 4 / 3)}
    assert network.farthest == (0, 2)


def test_the_largest_part_is_used_with_a_warning(read):
    warnings = []
    network = read(gml(9, (0, 1), (1, 2), (3, 4), (4, 5), (5, 3), (6, 7)), warnings.append)
    assert (network.labels, shape(network)) == (("3", "4", "5"), (3, 3, 1))
    assert "largest of its 4 parts, with 3 of the 9 nodes" in warnings[0]


def test_a_loop_is_no_link(read):
    warnings = []
    assert shape(read(gml(2, (0, 1), (1, 1)), warnings.append)) == (2, 1, 1)
    assert "line 5: leaving out an edge from '1' to itself" in warnings[0]


def test_opposite_directed_edges_are_one_link(read):
    warnings = []
    directed = gml(3, (0, 1), (1, 0), (1, 0), (2, 1), extra="directed 1")
    assert shape(read(directed, warnings.append)) == (3, 3, 2)
    assert shape(read(GRAPHML.replace("undirected", "directed"), warnings.append)) == (3, 2, 2)
    assert len(warnings) == 2


def with_doctype(declarations):
    doctype = f"<!DOCTYPE graphml [{declarations}]>\n<graphml"
    return GRAPHML.replace("<graphml", doctype).replace("Genève", "&a;")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "line 1: the file is empty"),
        ("\nfrom,to\n1,2\n", "line 2: expected GraphML or GML's `graph [`, and found 'from,to'"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "line 1: expected GraphML or GML"),
        ("\n<html></html>", "line 2: expected <graphml>, and found <html>"),
        ("<graphml/>", "line 1: this GraphML file has no <graph>"),
        (
            GRAPHML.partition("  </graph>")[0],
            "line 11: not valid XML: the file ends inside <graph>",
        ),
        (GRAPHML.replace("Genève", "AT&T"), "line 6: not valid XML"),
        (GRAPHML.replace('target="2"', 'target="9"'), "line 9: this edge leads to '9', and no"),
        (GRAPHML.replace(' target="2"', ""), "line 9: this edge has no target"),
        (GRAPHML.replace('id="2"', 'id="1"'), "line 10: a second node has the id '1'"),
        (GRAPHML.replace("</graph>", "</graph><graph/>"), "line 11: a second <graph>"),
        (GRAPHML.replace("</graph>", "<hyperedge/></graph>"), "line 11: a <hyperedge> is no link"),
        (with_doctype('<!ENTITY a "Bern">'), "line 2: XML entities are not expanded"),
        (with_doctype('<!ENTITY a SYSTEM "net.txt">'), "line 2: XML entities are not expanded"),
        (GML.replace("target 2", "target 9"), "line 9: this edge leads to '9', and no node"),
        (GML.replace("target 2", "target"), "line 9: 'target' has no value"),
        (GML.replace("target 2", "target 2 target 0"), "line 9: this edge has a second target"),
        (GML.replace("id 2 ", ""), "line 6: this node has no id"),
        (GML.replace('"e1"', '"e1'), "line 8: this string has no closing quote"),
        (GML[:-2], "line 2: the file ends before this `graph [` is closed"),
        (GML + "]", "line 11: expected a GML key, and found ']'"),
        (GML + GML, "line 12: a second graph"),
        (gzip.compress(GML.encode())[:-20], "the compressed file is cut short"),
        (gml(2), "no edge joins two nodes"),
    ],
    ids=lambda value: repr(value)[-30:],
)
def test_a_file_that_is_no_graph_is_refused_with_the_line(read, content, message):
    with pytest.raises(InputError, match=r"net\.txt: ") as refusal:
        read(content)
    assert message in str(refusal.value)


@pytest.mark.parametrize(
    "name", ["Abilene", "Deltacom", "Globalcenter", "Itnet", "Sago", "TataNld"]
)
def test_both_formats_of_the_zoo_agree_with_networkx(data, name):
    graph = nx.read_graphml(data / "zoo" / f"{name}.graphml")
    for suffix in ("graphml", "gml"):
        network = topology.read(data / "zoo" / f"{name}.{suffix}", pytest.fail)
        assert shape(network) == (len(graph), graph.number_of_edges(), nx.diameter(graph))
        assert network.average_hops == pytest.approx(nx.average_shortest_path_length(graph))


@pytest.mark.parametrize(
    ("name", "upper_to_lower", "longest_to_average"),
    [
        ("Sago", 1.09, 2.35),
        ("TataNld", 1.96, 2.67),
        ("Globalcenter", 3.26, 1.0),
        ("Itnet", 1.49, 1.06),
        ("Deltacom", 2.06, 2.94),
    ],
)
def test_the_networks_that_the_paper_names(data, name, upper_to_lower, longest_to_average):
    network = topology.read(data / "zoo" / f"{name}.gml", pytest.fail)
    longest, average = (network.cost(Application.FWD, path).messages for path in network.paths)
    assert round(longest.upper / longest.lower, 2) == upper_to_lower
    assert round(longest.lower / average.lower, 2) == longest_to_average
