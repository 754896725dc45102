"""Translates p4c's BMv2 JSON into Python, once, and wires it up as v1model prescribes."""

import json
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from supercharger_lab.infra.switches import DROP_PORT
from supercharger_lab.softswitch.checksums import Checksums, csum16
from supercharger_lab.softswitch.controls import Controls
from supercharger_lab.softswitch.fields import HELPERS, STANDARD, Fields, Json, indent
from supercharger_lab.softswitch.parsing import Parser, deparser
from supercharger_lab.softswitch.status import invalid, unimplemented

Receive = Callable[[int, bytes], None]
Transmit = Callable[[int, bytes], None]

_REFUSED = {
    "header_stacks": "header stacks",
    "header_unions": "header unions",
    "header_union_stacks": "header union stacks",
    "parse_vsets": "parser value sets",
    "learn_lists": "digests",
    "extern_instances": "externs",
}
# v1model's instance types
_NORMAL, _INGRESS_CLONE, _EGRESS_CLONE, _RECIRCULATED, _REPLICATION = 0, 1, 2, 4, 5


class Copies(NamedTuple):
    """A multicast group or a clone session."""

    replicas: tuple[tuple[int, int], ...] = ()  # port and instance
    stored: bytes = b""  # the entity as the controller wrote it


class Program:
    """A loaded program: `receive(port, frame)` runs it, and it calls `transmit(port, frame)`."""

    def __init__(self, config: bytes, transmit: Transmit) -> None:
        self.groups: dict[int, Copies] = {}
        self.sessions: dict[int, Copies] = {}
        try:
            program = json.loads(config)
            for part, construct in _REFUSED.items():
                if program.get(part):
                    raise unimplemented(f"{construct} ({program[part][0]['name']})")
            fields = Fields(program)
            parser, controls = self._translators(program, fields)
            self.source = "\n".join(_source(program, fields, parser, controls))
            code = compile(self.source, "<pipeline>", "exec")
        except (
            ValueError,
            LookupError,
            TypeError,
            AttributeError,
            SyntaxError,
            RecursionError,
        ) as error:
            raise invalid(f"the device config is not p4c's JSON for BMv2: {error!r}") from error
        self.tables, self.counters, self.meters = (
            controls.tables,
            controls.counters,
            controls.meters,
        )
        self._started = started = time.monotonic_ns()
        scope: dict[str, Any] = {
            **HELPERS,
            **controls.objects,
            "csum16": csum16,
            "from_bytes": int.from_bytes,
            "microseconds": lambda: (time.monotonic_ns() - started) // 1000,
            "arrival": 0,
            "groups": self.groups,
            "sessions": self.sessions,
            "NO_COPIES": Copies(),
            "transmit": transmit,
        }
        exec(code, scope)
        self.receive: Receive = scope["receive"]
        self._scope = scope

    def _translators(self, program: Json, fields: Fields) -> tuple[Parser, Controls]:
        return Parser(program, fields), Controls(program, fields)

    def begin_turn(self) -> None:
        """The frames that follow have arrived by now, however long they wait for each other."""
        self._scope["arrival"] = (time.monotonic_ns() - self._started) // 1000


def _source(program: Json, fields: Fields, parser: Parser, controls: Controls) -> list[str]:
    """Fields are the functions' locals, so each copy of a packet has its own for free."""
    standard, checksums = fields.standard, Checksums(program, fields)
    metadata, headers = fields.metadata_variables(), fields.header_variables()
    state = ", ".join(["data, size, at, length, longest", *metadata, *headers, *fields.tails()])
    forget = " = ".join([*metadata, "0"])

    def stamp(name: str, clock: str) -> list[str]:
        used = (STANDARD, name) in fields.mentioned
        return [fields.assign((STANDARD, name), clock)] if used else []

    def replicate(copies: str, kind: int) -> list[str]:
        return [
            f"{standard('instance_type')} = {kind}",
            f"for port, {standard('egress_rid')} in {copies}.replicas:",
            f"    egress(port, {state})",
        ]

    # A copy has only the metadata that its field list names.
    keep, restore = ["kept = ()"], []
    for spec in program["field_lists"]:
        names = "".join(f"{fields[e['value']].variable}, " for e in spec["elements"])
        test = f"if field_list == {int(spec['id'])}:"
        keep += [test, f"    kept = ({names})"]
        restore += [test, f"    ({names}) = kept"]
    begin = [
        " = ".join([*metadata, *headers, "0"]),
        *(f"{tail} = b''" for tail in fields.tails()),
        "longest = None",
        f"{standard('packet_length')} = size = length = len(data)",
    ]
    arrive = [f"{standard('ingress_port')} = port", *stamp("ingress_global_timestamp", "arrival")]
    parse = parser.source()
    ingress = controls.source("ingress")
    egress = [
        f"{standard('egress_port')} = port",
        f"{standard('egress_spec')} = 0",
        f"{standard('packet_length')} = length",
        *stamp("egress_global_timestamp", "microseconds()"),
        "clone = again = None",
        *controls.source("egress"),
        "if clone:",
        *indent(["session, field_list = clone", *keep]),
        f"    cloned_at_egress(session, field_list, kept, {state})",
        f"if {standard('egress_spec')} != {DROP_PORT}:",
        *indent([*checksums.update(), *deparser(program, fields)]),
        "    if again is None:",
        "        transmit(port, frame[:longest])",
        "    else:",
        *indent(indent(["field_list = again", *keep])),
        "        receive(0, frame[:longest], (field_list, kept))",
    ]
    receive = [
        *begin,
        "if recirculated:",
        *indent(["field_list, kept = recirculated", *restore]),
        f"    {standard('instance_type')} = {_RECIRCULATED}",
        "else:",
        *indent(arrive),
        *parse,
        *checksums.verify(),
        "clone = None",
        *ingress,
        "if clone:",
        *indent(["session, field_list = clone", *keep]),
        "    cloned(port, data, session, field_list, kept)",
        # A port has one queue, and as on BMv2 a packet for any other is lost.
        f"if {standard('priority')}:",
        "    return",
        f"if {standard('mcast_grp')}:",
        *indent(replicate(f"groups.get({standard('mcast_grp')}, NO_COPIES)", _REPLICATION)),
        f"elif {standard('egress_spec')} != {DROP_PORT}:",
        # In place, since a call with every field as an argument takes a tenth of a packet's time.
        *indent([f"{standard('instance_type')} = {_NORMAL}", f"port = {standard('egress_spec')}"]),
        *indent(egress),
    ]
    copies = "sessions.get(session, NO_COPIES)"
    return [
        "def receive(port, data, recirculated=None):",
        *indent(receive),
        # This is the frame as it arrived.
        "def cloned(port, data, session, field_list, kept):",
        *indent([*begin, *arrive, *parse, forget, *restore, *replicate(copies, _INGRESS_CLONE)]),
        f"def cloned_at_egress(session, field_list, kept, {state}):",
        *indent([forget, *restore, *replicate(copies, _EGRESS_CLONE)]),
        f"def egress(port, {state}):",
        *indent(egress),
    ]
