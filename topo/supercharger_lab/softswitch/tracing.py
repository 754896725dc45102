"""A program that notes what a packet meets. It is the switch's own translation, with more lines."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from supercharger_lab.softswitch.controls import Controls
from supercharger_lab.softswitch.fields import Fields, Json
from supercharger_lab.softswitch.flow import GoTo
from supercharger_lab.softswitch.parsing import Parser
from supercharger_lab.softswitch.program import Copies, Program, Transmit


class State(NamedTuple):
    name: str


class ParserError(NamedTuple):
    name: str


class Lookup(NamedTuple):
    table: str
    key: dict[str, int]
    hit: bool
    action: str
    parameters: tuple[int, ...]


class Access(NamedTuple):
    register: str
    cell: int
    value: int
    written: bool


class Clone(NamedTuple):
    """The copy is not followed."""

    session: int
    ports: tuple[int, ...]


Step = State | ParserError | Lookup | Access | Clone
Note = Callable[[Step], None]


class TracedProgram(Program):
    def __init__(self, config: bytes, transmit: Transmit) -> None:
        self.steps: list[Step] = []
        super().__init__(config, transmit)
        self._scope["cloned"] = lambda port, data, session, *_: self._cloned(session)
        self._scope["cloned_at_egress"] = lambda session, *_: self._cloned(session)

    def _translators(self, program: Json, fields: Fields) -> tuple[Parser, Controls]:
        controls = _Controls(program, fields, self.steps.append)
        self.registers = {name: each.cells for name, each in controls._registers.items()}
        return _Parser(program, fields, controls), controls

    def _cloned(self, session: int) -> None:
        replicas = self.sessions.get(session, Copies()).replicas
        self.steps.append(Clone(session, tuple(port for port, _ in replicas)))


class _Controls(Controls):
    def __init__(self, program: Json, fields: Fields, note: Note) -> None:
        super().__init__(program, fields)
        self.note = note

    def call(self, function: Callable[..., None], *arguments: str) -> str:
        return f"{self._refer(function)}({', '.join(arguments)})"

    def _apply(self, spec: Json, go_to: GoTo) -> list[str]:
        table = self.tables[spec["name"]]

        def look_up(key: int) -> None:
            entry = table.store.lookup(key)
            values = {
                part["name"]: key >> shift & (1 << width) - 1
                for part, (shift, width) in zip(spec["key"], table.keys, strict=True)
            }
            taken = entry or table.default
            action = table.actions[taken.action]
            self.note(Lookup(spec["name"], values, entry is not None, action, taken.params))

        return [self.call(look_up, self._key(spec, table)), *super()._apply(spec, go_to)]

    def _primitive(self, op: str, operands: Json) -> list[str]:
        lines = super()._primitive(op, operands)
        if op not in ("register_read", "register_write"):
            return lines
        written = op == "register_write"
        name, index = operands[:2] if written else operands[1:]
        cells = self._registers[name["value"]].cells

        def access(cell: int) -> None:
            if cell < len(cells):
                self.note(Access(name["value"], cell, cells[cell], written))

        # A read may change the field that is its own index.
        noted = [self.call(access, self._fields.expression(index))]
        return lines + noted if written else noted + lines


class _Parser(Parser):
    def __init__(self, program: Json, fields: Fields, controls: _Controls) -> None:
        super().__init__(program, fields)
        self._controls = controls

    def source(self) -> list[str]:
        names = {code: name for name, code in self._errors.items() if name != "NoError"}

        def end(code: int) -> None:
            if code in names:
                self._controls.note(ParserError(names[code]))

        return [*super().source(), self._controls.call(end, self._fields.standard("parser_error"))]

    def _state(self, state: Json) -> list[str]:
        enter = partial(self._controls.note, State(state["name"]))
        return [self._controls.call(enter), *super()._state(state)]
