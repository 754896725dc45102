"""Python source for a program's parser and deparser.

The frame is `data`, `size` bytes long, and `at` is how far the parser has read.
"""

from supercharger_lab.softswitch.fields import Fields, Header, Json, indent, ones
from supercharger_lab.softswitch.status import unimplemented

# A parser that loops without consuming anything must not hang the switch.
_MAX_STEPS = 4096


class Parser:
    def __init__(self, program: Json, fields: Fields) -> None:
        (self._spec,) = program["parsers"]
        self._fields = fields
        self._errors = {name: int(code) for name, code in program["errors"]}
        self._states = {state["name"]: n for n, state in enumerate(self._spec["parse_states"])}

    def source(self) -> list[str]:
        body = []
        for number, state in enumerate(self._spec["parse_states"]):
            body += [f"if state == {number}:", *indent(self._state(state))]
        error = self._fields.standard("parser_error")
        return [
            "at = 0",
            f"{error} = {self._errors['NoError']}",
            f"state = {self._states[self._spec['init_state']]}",
            f"for _ in range({_MAX_STEPS}):",
            *indent(body),
            "else:",
            f"    {error} = {self._errors['ParserTimeout']}",
        ]

    def _state(self, state: Json) -> list[str]:
        steps = [line for op in state["parser_ops"] for line in self._operation(op)]
        return steps + self._transition(state)

    def _fail(self, condition: str, error: str) -> list[str]:
        return self._stop(condition, str(self._errors[error]))

    def _stop(self, condition: str, code: str) -> list[str]:
        error = self._fields.standard("parser_error")
        return [f"if {condition}:", f"    {error} = {code}", "    break"]

    def _operation(self, op: Json) -> list[str]:
        operands, expression = op["parameters"], self._fields.expression
        match op["op"]:
            case "extract":
                return self._extract(self._header(operands[0]))
            case "extract_VL":
                header = self._header(operands[0])
                return [
                    *self._length(operands[1]),
                    *self._fail(f"at + {header.size} + extra > size", "PacketTooShort"),
                    *self._fail(f"extra > {header.max_tail}", "HeaderTooShort"),
                    *self._extract(header),
                    f"{header.tail} = data[at:at + extra]",
                    "at += extra",
                ]
            case "advance":
                too_short = self._fail("at + extra > size", "PacketTooShort")
                return [*self._length(operands[0]), *too_short, "at += extra"]
            case "set" if operands[0]["type"] == "field":
                checks, value = self._operand(operands[1])
                return [*checks, self._fields.assign(operands[0]["value"], value)]
            case "verify":
                return self._stop(f"not {expression(operands[0])}", expression(operands[1]))
            case "primitive":
                raise unimplemented(f"{operands[0]['op']} in a parser")
        raise unimplemented(f"the parser operation {op['op']}")

    def _header(self, operand: Json) -> Header:
        if operand["type"] != "regular":
            raise unimplemented(f"extracting into a {operand['type']}")
        return self._fields.headers[operand["value"]]

    def _extract(self, header: Header) -> list[str]:
        return [
            f"end = at + {header.size}",
            *self._fail("end > size", "PacketTooShort"),
            f"{header.raw} = from_bytes(data[at:end])",
            f"{header.valid} = 1",
            "at = end",
        ]

    def _length(self, bits: Json) -> list[str]:
        return [
            f"extra = {self._fields.expression(bits)}",
            *self._fail("extra & 7 or extra < 0", "ParserInvalidArgument"),
            "extra >>= 3",
        ]

    def _operand(self, operand: Json) -> tuple[list[str], str]:
        """The checks that an operand needs first, and its value."""
        if operand["type"] != "lookahead":
            return [], self._fields.expression(operand)
        offset, width = map(int, operand["value"])
        octets = (offset + width + 7) // 8
        value = f"from_bytes(data[at:at + {octets}]) >> {-(offset + width) % 8} & {ones(width)}"
        return self._fail(f"at + {octets} > size", "PacketTooShort"), f"({value})"

    def _transition(self, state: Json) -> list[str]:
        lines, key = [], ""
        for part in state["transition_key"]:
            checks, value = self._operand(part)
            lines += checks
            if part["type"] == "field":
                field = self._fields[part["value"]]
                value, width = field.bits, field.width
            else:
                width = int(part["value"][1])
            # Each part of a select is padded to whole bytes.
            key = f"({key} << {(width + 7) // 8 * 8} | {value})" if key else value
        lines.append(f"key = {key or 0}")
        otherwise = "break"
        for case in state["transitions"]:
            target = case["next_state"]
            go = "break" if target is None else f"state = {self._states[target]}"
            if "default" in (case.get("type"), case["value"]):
                otherwise = go
                break
            if case["type"] != "hexstr":
                raise unimplemented(f"transitions of type {case['type']}")
            mask = int(case["mask"], 16) if case["mask"] else -1
            test = f"key & {mask} == {int(case['value'], 16) & mask}"
            lines += [f"{'if' if lines[-1].startswith('key') else 'elif'} {test}:", f"    {go}"]
        if lines[-1].startswith("key"):
            return [*lines[:-1], otherwise]
        return [*lines, "else:", f"    {otherwise}"]


def deparser(program: Json, fields: Fields) -> list[str]:
    """Builds `frame`."""
    (spec,) = program["deparsers"]
    if spec.get("primitives"):
        raise unimplemented(f"{spec['primitives'][0]['op']} in a deparser")
    lines = ["frame = b''"]
    for name in spec["order"]:
        header = fields.headers[name]
        tail = "" if header.max_tail is None else f" + {header.tail}"
        lines += [f"if {header.valid}:", f"    frame += {header.raw}.to_bytes({header.size}){tail}"]
    return [*lines, "frame += data[at:]"]
