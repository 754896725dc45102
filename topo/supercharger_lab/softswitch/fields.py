"""A program's fields as Python variables, and its expressions as Python expressions.

No text from the JSON reaches the generated source: names become numbered variables, numbers
pass through int(), and operators are looked up in a table.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from supercharger_lab.softswitch.status import unimplemented

Json = Any

STANDARD = "standard_metadata"
VALID = "$valid$"

# The switch itself reads or sets these, whether or not the program does.
_INTRINSIC = (
    "ingress_port egress_spec egress_port instance_type packet_length mcast_grp egress_rid "
    "parser_error checksum_error priority"
)
_QUEUEING = ("enq_timestamp", "enq_qdepth", "deq_timedelta", "deq_qdepth", "qid")

_INFIX = "+ - * << >> & | ^ == != < <= > >= and or"
_OPERATORS = {op: f"({{left}} {op} {{right}})" for op in _INFIX.split()} | {
    "~": "(~{right})",
    "not": "(not {right})",
    # Python's booleans are integers, and its integers have a truth value.
    "b2d": "{right}",
    "d2b": "({right} != 0)",
    "?": "({left} if {cond} else {right})",
    "two_comp_mod": "wrap_signed({left}, {right})",
    "sat_cast": "saturate_signed({left}, {right})",
    "usat_cast": "saturate({left}, {right})",
}


def wrap_signed(value: int, width: int) -> int:
    half = 1 << width - 1
    return (value + half & 2 * half - 1) - half


def saturate_signed(value: int, width: int) -> int:
    half = 1 << width - 1
    return max(-half, min(value, half - 1))


def saturate(value: int, width: int) -> int:
    return max(0, min(value, (1 << width) - 1))


HELPERS = {f.__name__: f for f in (wrap_signed, saturate_signed, saturate)}


def ones(width: int) -> int:
    return (1 << width) - 1


def indent(lines: list[str]) -> list[str]:
    return ["    " + line for line in lines or ["pass"]]


@dataclass
class Field:
    """Metadata has a variable for each field. A header's field is a part of its integer."""

    variable: str
    """Python that reads it."""
    width: int
    signed: bool = False
    inside: tuple[str, int] | None = None
    """The header's variable, and how far the field is from the end of the fixed part."""

    def set(self, value: str) -> str:
        if self.inside:
            raw, shift = self.inside
            others = ~(ones(self.width) << shift)
            return f"{raw} = {raw} & {others} | ({value} & {ones(self.width)}) << {shift}"
        if self.signed:
            return f"{self.variable} = wrap_signed({value}, {self.width})"
        return f"{self.variable} = {value} & {ones(self.width)}"

    @property
    def bits(self) -> str:
        return f"({self.variable} & {ones(self.width)})" if self.signed else self.variable


@dataclass
class Header:
    """A header is kept as one integer. `fields` are those that the program mentions."""

    number: int
    is_metadata: bool
    size: int = 0  # of the fixed part, in bytes
    max_tail: int | None = None  # the room in a final varbit field, in bytes
    fields: list[Field] = field(default_factory=list)

    @property
    def valid(self) -> str:
        return f"v{self.number}"

    @property
    def raw(self) -> str:
        return f"h{self.number}"

    @property
    def tail(self) -> str:
        return f"x{self.number}"


class Fields:
    def __init__(self, program: Json) -> None:
        parts: tuple[str, ...] = ("parsers", "actions", "pipelines", "field_lists", "meter_arrays")
        parts += "checksums", "calculations"
        self.mentioned = set(_references([program.get(part) for part in parts]))
        for name in _QUEUEING:
            if (STANDARD, name) in self.mentioned:
                raise unimplemented(f"{STANDARD}.{name}")
        self.mentioned |= {(STANDARD, name) for name in _INTRINSIC.split()}
        self.headers: dict[str, Header] = {}
        self._fields: dict[tuple[str, str], Field] = {}
        types = {kind["name"]: kind for kind in program["header_types"]}
        for spec in program["headers"]:
            self._declare(spec["name"], bool(spec["metadata"]), types[spec["header_type"]])

    def _declare(self, name: str, is_metadata: bool, kind: Json) -> None:
        header = self.headers[name] = Header(len(self.headers), is_metadata)
        fixed = [spec for spec in kind["fields"] if spec[1] != "*"]
        shift = sum(int(spec[1]) for spec in fixed)
        header.size = shift // 8
        if fixed != kind["fields"]:
            *before, last = kind["fields"]
            if is_metadata or before != fixed or shift % 8 or (name, last[0]) in self.mentioned:
                raise unimplemented(f"varbit other than as a header's untouched end ({name})")
            header.max_tail = int(kind["max_length"]) - header.size
        for field_name, width, *signed in fixed:
            shift -= int(width)
            if (name, field_name) in self.mentioned:
                made = Field(f"f{len(self._fields)}", int(width), any(signed))
                if not is_metadata:
                    made.inside, bits = (header.raw, shift), f"{header.raw} >> {shift}"
                    cut = f"wrap_signed({bits}, {made.width})"
                    made.variable = cut if made.signed else f"({bits} & {ones(made.width)})"
                header.fields.append(made)
                self._fields[name, field_name] = made
        self._fields[name, VALID] = Field("1" if is_metadata else header.valid, 1)

    def __getitem__(self, reference: Json) -> Field:
        header, name = reference
        return self._fields[header, name]

    def standard(self, name: str) -> str:
        return self[STANDARD, name].variable

    def assign(self, reference: Json, value: str) -> str:
        return self[reference].set(value)

    def metadata_variables(self) -> list[str]:
        return [f.variable for h in self.headers.values() if h.is_metadata for f in h.fields]

    def header_variables(self) -> list[str]:
        return [
            name for h in self.headers.values() if not h.is_metadata for name in (h.valid, h.raw)
        ]

    def tails(self) -> list[str]:
        return [h.tail for h in self.headers.values() if h.max_tail is not None]

    def expression(self, node: Json) -> str:
        """Python for a JSON operand. An action's parameters are in the tuple `p`."""
        if "op" in node:
            if node["op"] not in _OPERATORS:
                raise unimplemented(f"the operator {node['op']}")
            sides = {s: self.expression(node[s]) for s in ("left", "right", "cond") if node.get(s)}
            return _OPERATORS[node["op"]].format(**{"left": "0", **sides})
        value = node["value"]
        match node["type"]:
            case "expression":
                return self.expression(value)
            case "field":
                return self[value].variable
            case "hexstr":
                return f"({int(value, 16)})"
            case "bool":
                return str(bool(value))
            case "runtime_data" | "local":
                return f"p[{int(value)}]"
        raise unimplemented(f"operands of type {node['type']}")


def _references(node: Json) -> Iterator[tuple[str, str]]:
    """Everything in `node` that has the shape of a reference to a field."""
    if isinstance(node, list) and len(node) == 2 and all(isinstance(n, str) for n in node):
        yield node[0], node[1]
    elif isinstance(node, list | dict):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _references(child)
