"""Reads the nodes and links of GraphML and GML files, and nothing else of them.

networkx's readers refuse much of the Topology Zoo as it is published (parallel links, repeated
labels), expand XML entities, and cannot name the line of a link that leads nowhere.
"""

import html
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, NoReturn
from xml.parsers import expat

from supercharger.errors import InputError
from supercharger.textfile import DEEPEST, open_stream

MOST_NODES = 10_000
MOST_LINKS = 100_000

_LARGEST_FILE = 16 << 20
_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_GML_TOKEN = re.compile(r'#.*|"[^"]*"?|[][]|[^][\s"]+')
_GML_KEY = re.compile(r"[A-Za-z_][\w.-]*")
_GML_GRAPH = re.compile(r"\bgraph\s*+(#.{0,200}+\s*+)?\[")


class Link(NamedTuple):
    source: str
    target: str
    directed: bool
    line: int


@dataclass
class Graph:
    """What a file says, before any meaning is given to it."""

    path: Path
    labels: dict[str, str] = field(default_factory=dict)
    """By node id. Only ids are unique."""
    links: list[Link] = field(default_factory=list)

    def refuse(self, line: int, cause: str) -> NoReturn:
        raise InputError(f"{self.path}: line {line}: {cause}")

    def add_node(self, line: int, node: str | None, label: str | None = None) -> str:
        if not node:
            self.refuse(line, "this node has no id")
        if node in self.labels:
            self.refuse(line, f"a second node has the id {node!r}")
        if len(self.labels) >= MOST_NODES:
            self.refuse(line, f"more nodes than the limit of {MOST_NODES:,}")
        self.labels[node] = label or node
        return node

    def add_link(self, line: int, source: str | None, target: str | None, directed: bool) -> None:
        if not source or not target:
            self.refuse(line, f"this edge has no {'target' if source else 'source'}")
        if len(self.links) >= MOST_LINKS:
            self.refuse(line, f"more edges than the limit of {MOST_LINKS:,}")
        self.links.append(Link(source, target, directed, line))

    def check_depth(self, line: int, depth: int) -> None:
        if depth > DEEPEST:
            self.refuse(line, f"is nested deeper than the limit of {DEEPEST} levels")


def read(path: Path) -> Graph:
    """The two formats are told apart by content."""
    graph = Graph(path)
    text = _text(graph)
    start = text.lstrip()
    skipped = text.count("\n", 0, len(text) - len(start))
    if start.startswith("<"):
        _GraphMl(graph, skipped).parse(start)
    elif _GML_GRAPH.search(text):
        _read_gml(graph, text)
    elif start:
        found = start.partition("\n")[0][:40]
        graph.refuse(skipped + 1, f"expected GraphML or GML's `graph [`, and found {found!r}")
    else:
        graph.refuse(1, "the file is empty")
    for link in graph.links:
        for end in (link.source, link.target):
            if end not in graph.labels:
                graph.refuse(link.line, f"this edge leads to {end!r}, and no node has that id")
    return graph


def _text(graph: Graph) -> str:
    with open_stream(graph.path, _LARGEST_FILE) as stream:
        content = b"".join(stream.chunks())
    # Editors change a file's encoding and leave its declaration, so the bytes count first.
    encodings: list[str] = [json.detect_encoding(content[:4])]
    if declared := _DECLARED_ENCODING.match(content):
        encodings.append(declared[1].decode())
    for encoding in encodings:
        try:
            text = content.decode(encoding)
            break
        except (UnicodeError, LookupError):
            continue
    else:
        # This is GML's own encoding. A wrong guess can garble a label, but no node or link.
        text = content.decode("latin-1")
    text = re.sub(r"\r\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a")
    if stream.cut_short:
        graph.refuse(text.count("\n") + 1, "the compressed file is cut short")
    return text


class _GraphMl:
    def __init__(self, graph: Graph, skipped_lines: int) -> None:
        self._graph = graph
        self._skipped_lines = skipped_lines
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._characters
        self._parser.EntityDeclHandler = self._entity
        self._open: list[str] = []
        self._label_keys: set[str | None] = set()
        self._label: list[str] | None = None
        self._node = ""
        self._directed = self._found = False

    @property
    def _line(self) -> int:
        return self._parser.CurrentLineNumber + self._skipped_lines

    def parse(self, text: str) -> None:
        try:
            self._parser.Parse(text, True)
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            if self._open and cause == expat.errors.XML_ERROR_NO_ELEMENTS:
                cause = f"the file ends inside <{self._open[-1]}>"
            self._graph.refuse(error.lineno + self._skipped_lines, f"not valid XML: {cause}")
        if not self._found:
            self._graph.refuse(self._line, "this GraphML file has no <graph>")

    def _entity(self, name: str, *_: object) -> None:
        self._graph.refuse(self._line, f"XML entities are not expanded. Take {name!r} out.")

    def _start(self, qualified: str, attributes: dict[str, str]) -> None:
        graph, get = self._graph, attributes.get
        name = qualified.rpartition(" ")[2]
        parent = self._open[-1] if self._open else None
        self._open.append(name)
        graph.check_depth(self._line, len(self._open))
        match parent, name:
            case None, _ if name != "graphml":
                graph.refuse(self._line, f"expected <graphml>, and found <{name}>")
            case "graphml", "key" if get("attr.name") == "label":
                self._label_keys.add(get("id"))
            case _, "graph":
                if self._found:
                    graph.refuse(self._line, "a second <graph>. Give one flat network in a file.")
                self._found, self._directed = True, get("edgedefault") == "directed"
            case "graph", "node":
                self._node = graph.add_node(self._line, get("id"))
            case "graph", "edge":
                directed = get("directed", "true" if self._directed else "") in ("true", "1")
                graph.add_link(self._line, get("source"), get("target"), directed)
            case "graph", "hyperedge":
                graph.refuse(self._line, "a <hyperedge> is no link. Make it a node with edges.")
            case "node", "data" if get("key") in self._label_keys:
                self._label = []

    def _characters(self, text: str) -> None:
        if self._label is not None:
            self._label.append(text)

    def _end(self, _: str) -> None:
        self._open.pop()
        if self._label is not None:
            self._graph.labels[self._node] = "".join(self._label).strip() or self._node
            self._label = None


class _Block(NamedTuple):
    """One of GML's `key [ ... ]`."""

    key: str
    line: int
    values: dict[str, str]


def _read_gml(graph: Graph, text: str) -> None:
    edges: list[_Block] = []
    found = False
    for parents, block in _gml_blocks(graph, text):
        get = block.values.get
        match parents, block.key:
            case ["graph"], "node":
                graph.add_node(block.line, get("id"), html.unescape(get("label", "")))
            case ["graph"], "edge":
                edges.append(block)
            case [], "graph":
                found = True
                for _, line, ends in edges:
                    directed = get("directed") == "1"
                    graph.add_link(line, ends.get("source"), ends.get("target"), directed)
    if not found:
        graph.refuse(1, "this GML file has no `graph [` at its top level")


def _gml_blocks(graph: Graph, text: str) -> Iterator[tuple[list[str], _Block]]:
    """Each block of the two outer levels as it closes, with the keys of those around it."""
    stack = [_Block("", 1, {})]
    graphs = 0
    tokens = _gml_tokens(graph, text)
    for line, key in tokens:
        if key == "]" and len(stack) > 1:
            block = stack.pop()
            if len(stack) <= 2:
                yield [outer.key for outer in stack[1:]], block
            continue
        if not _GML_KEY.fullmatch(key):
            graph.refuse(line, f"expected a GML key, and found {key[:40]!r}")
        _, value = next(tokens, (line, "]"))
        if value == "]":
            graph.refuse(line, f"{key[:40]!r} has no value")
        if value == "[":
            graphs += key == "graph"
            if graphs > 1:
                graph.refuse(line, "a second graph. Give one flat network in a file.")
            graph.check_depth(line, len(stack))
            stack.append(_Block(key, line, {}))
        elif key in ("id", "source", "target") and key in stack[-1].values and len(stack) == 3:
            graph.refuse(line, f"this {stack[-1].key} has a second {key}")
        else:
            stack[-1].values[key] = value.strip('"')
    if len(stack) > 1:
        graph.refuse(stack[-1].line, f"the file ends before this `{stack[-1].key} [` is closed")


def _gml_tokens(graph: Graph, text: str) -> Iterator[tuple[int, str]]:
    line, position = 1, 0
    for match in _GML_TOKEN.finditer(text):
        line += text.count("\n", position, match.start())
        position, token = match.start(), match[0]
        if token.count('"') == 1 and token.startswith('"'):
            graph.refuse(line, "this string has no closing quote")
        if not token.startswith("#"):
            yield line, token
