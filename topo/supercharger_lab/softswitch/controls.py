"""Python source for a program's tables, conditions and actions."""

from typing import Any

from supercharger_lab.infra.switches import DROP_PORT
from supercharger_lab.softswitch.externs import Counter, Counters, Meter, Meters, Register
from supercharger_lab.softswitch.fields import Fields, Json, indent, ones
from supercharger_lab.softswitch.flow import Flow, GoTo
from supercharger_lab.softswitch.status import unimplemented
from supercharger_lab.softswitch.tables import (
    Entry,
    ExactStore,
    Match,
    PrefixStore,
    PriorityStore,
    Range,
    Store,
    Table,
)

_END = -1
_TOP_PRIORITY = 2**31 - 1


class Controls:
    def __init__(self, program: Json, fields: Fields) -> None:
        self._fields = fields
        self._pipelines = {pipeline["name"]: pipeline for pipeline in program["pipelines"]}
        self._actions = {action["id"]: action for action in program["actions"]}
        counters, meters = program["counter_arrays"], program["meter_arrays"]
        self._counted = {c["binding"] for c in counters if c["is_direct"]}
        self._direct_meters = {m["binding"]: m for m in meters if m["is_direct"]}
        self.counters = {c["name"]: Counters(c["size"]) for c in counters if not c["is_direct"]}
        self.meters = {
            m["name"]: Meters(m["size"], m["type"] == "bytes") for m in meters if not m["is_direct"]
        }
        self._registers = {
            r["name"]: Register(int(r["size"]), int(r["bitwidth"]))
            for r in program["register_arrays"]
        }
        self.tables: dict[str, Table] = {}
        self.objects: dict[str, Any] = {}

    def _refer(self, thing: object) -> str:
        """The name by which the generated source reaches `thing`."""
        name = f"o{len(self.objects)}"
        self.objects[name] = thing
        return name

    def source(self, name: str) -> list[str]:
        pipeline = self._pipelines[name]
        nodes = {n["name"]: n for n in pipeline["tables"] + pipeline["conditionals"]}
        graph = {key: self._successors(node) for key, node in nodes.items()}
        for spec in pipeline["tables"]:
            self.tables[spec["name"]] = self._table(spec)

        def body(key: str, note: GoTo, enter: GoTo) -> list[str]:
            node = nodes[key]
            if "expression" not in node:
                return self._apply(node, note)
            test = self._fields.expression(node["expression"])
            yes, no = enter(node["true_next"]), enter(node["false_next"])
            return [f"if {test}:", *indent(yes), "else:", *indent(no)]

        return Flow(pipeline["init_table"], graph).source(body)

    def _successors(self, node: Json) -> list[str | None]:
        if "expression" in node:
            return [node["true_next"], node["false_next"]]
        actions = (self._actions[number]["primitives"] for number in node["action_ids"])
        exits = any(primitive["op"] == "exit" for each in actions for primitive in each)
        named = node["next_tables"]
        covered = named.keys() >= {"__HIT__", "__MISS__"} or named.keys() >= set(node["actions"])
        return [*named.values(), *[node["base_default_next"]] * (not covered), *[None] * exits]

    def _apply(self, spec: Json, go_to: GoTo) -> list[str]:
        table, following = self.tables[spec["name"]], spec["next_tables"]
        by_hit = "__HIT__" in following or "__MISS__" in following
        otherwise = spec["base_default_next"]
        bodies = [
            ([] if by_hit else go_to(following.get(name, otherwise)))
            + self._action(self._actions[number])
            for name, number in zip(spec["actions"], spec["action_ids"], strict=True)
        ]
        hit = go_to(following.get("__HIT__", otherwise)) if by_hit else []
        miss = go_to(following.get("__MISS__", otherwise)) if by_hit else []
        if not spec["key"] and spec["default_entry"]["action_entry_const"]:
            # This is how p4c writes plain statements, so most tables are of this kind.
            params = [f"p = {table.default.params}"] if table.default.params else []
            return miss + params + bodies[table.default.action]

        if table.counted:
            hit += ["cell = entry.counter", "cell.packets += 1", "cell.octets += size"]
        if meter := self._direct_meters.get(spec["name"]):
            colour = f"entry.meter.mark({'size' if meter['type'] == 'bytes' else 1})"
            target = meter.get("result_target")
            hit.append(self._fields.assign(target, colour) if target else colour)
        lines = [
            f"entry = {self._refer(table.store.lookup)}({self._key(spec, table)})",
            "if entry is None:",
            *indent([f"entry = {self._refer(table)}.default", *miss]),
            "else:",
            *indent(hit),
            "action = entry.action",
            "p = entry.params",
        ]
        for number, body in enumerate(bodies):
            lines += [f"{'elif' if number else 'if'} action == {number}:", *indent(body)]
        return lines

    def _key(self, spec: Json, table: Table) -> str:
        parts = []
        for key, (shift, _) in zip(spec["key"], table.keys, strict=True):
            value, header = self._fields[key["target"]].bits, self._fields.headers[key["target"][0]]
            if not header.is_metadata:
                value = f"({value} if {header.valid} else 0)"
            if key.get("mask"):
                value = f"({value} & {int(key['mask'], 16)})"
            parts.append(f"{value} << {shift}" if shift else value)
        return " | ".join(parts) or "0"

    def _table(self, spec: Json) -> Table:
        if spec["type"] != "simple":
            raise unimplemented(f"action profiles and selectors ({spec['name']})")
        if spec["support_timeout"]:
            raise unimplemented(f"idle timeouts ({spec['name']})")
        kinds = {key["match_type"] for key in spec["key"]}
        if unknown := kinds - {"exact", "lpm", "ternary", "optional", "range"}:
            raise unimplemented(f"the match kind {min(unknown)} ({spec['name']})")
        widths = [self._fields[key["target"]].width for key in spec["key"]]
        store: Store = PriorityStore()
        if kinds <= {"exact"}:
            store = ExactStore(sum(widths))
        elif kinds <= {"exact", "lpm"}:
            store = PrefixStore()
        table = Table(
            store,
            keys=[(sum(widths[n + 1 :]), width) for n, width in enumerate(widths)],
            actions=spec["actions"],
            size=int(spec["max_size"]),
            default=_entry(spec, spec["default_entry"]),
            counted=spec["name"] in self._counted,
            metered=spec["name"] in self._direct_meters,
        )
        for constant in spec.get("entries", ()):
            entry = _entry(spec, constant["action_entry"])
            entry.counter = Counter() if table.counted else None
            entry.meter = Meter() if table.metered else None
            store.put(_match(table, constant), entry)
            table.used += 1
        return table

    def _action(self, action: Json) -> list[str]:
        """Newer p4c writes an `if` in an action as a jump; `step` is where the last one went."""
        lines: list[str] = []
        primitives, jumps = action["primitives"], False
        for position, primitive in enumerate(primitives):
            op, operands = primitive["op"], primitive["parameters"]
            if op == "exit" and not jumps:
                return [*lines, f"node = {_END}"]
            if op == "exit":
                body = [f"node = {_END}", f"step = {len(primitives)}"]
            elif op in ("_jump", "_jump_if_zero"):
                target = int(operands[-1]["value"], 16)
                if target <= position:
                    raise unimplemented(f"loops ({action['name']})")
                test = self._fields.expression(operands[0]) if op == "_jump_if_zero" else "0"
                body = [f"step = 0 if {test} else {target}"]
            else:
                body = self._primitive(op, operands)
            lines += [f"if step <= {position}:", *indent(body)] if jumps else body
            jumps = jumps or op.startswith("_jump")
        return lines

    def _primitive(self, op: str, operands: Json) -> list[str]:
        fields, expression = self._fields, self._fields.expression
        match op:
            case "assign" if operands[0]["type"] == "field":
                return [fields.assign(operands[0]["value"], expression(operands[1]))]
            case "mark_to_drop":
                spec, group = fields.standard("egress_spec"), fields.standard("mcast_grp")
                return [f"{spec} = {DROP_PORT}", f"{group} = 0"]
            case "add_header":
                header = fields.headers[operands[0]["value"]]
                body = [f"{header.valid} = 1", f"{header.raw} = 0", f"length += {header.size}"]
                return [f"if not {header.valid}:", *indent(body)]
            case "remove_header":
                header = fields.headers[operands[0]["value"]]
                tail = "" if header.max_tail is None else f" + len({header.tail})"
                body = [f"{header.valid} = 0", f"length -= {header.size}{tail}"]
                return [f"if {header.valid}:", *indent(body)]
            case "assign_header":
                to, source = (fields.headers[operand["value"]] for operand in operands)
                body = [f"{to.raw} = {source.raw}"]
                if to.max_tail is not None:
                    body.append(f"{to.tail} = {source.tail}")
                return [f"{to.valid} = {source.valid}", f"if {to.valid}:", *indent(body)]
            case "count":
                count = self._refer(self.counters[operands[0]["value"]].count)
                return [f"{count}({expression(operands[1])}, size)"]
            case "execute_meter":
                mark = self._refer(self.meters[operands[0]["value"]].mark)
                colour = f"{mark}({expression(operands[1])}, size, {expression(operands[2])})"
                return [fields.assign(operands[2]["value"], colour)]
            case "register_read":
                register = self._registers[operands[1]["value"]]
                index = expression(operands[2])
                read = fields.assign(
                    operands[0]["value"], f"{self._refer(register.cells)}[{index}]"
                )
                return [f"if {index} < {len(register.cells)}:", *indent([read])]
            case "register_write":
                register = self._registers[operands[0]["value"]]
                index, value = expression(operands[1]), expression(operands[2])
                write = f"{self._refer(register.cells)}[{index}] = {value} & {register.mask}"
                return [f"if {index} < {len(register.cells)}:", *indent([write])]
            case "truncate":
                return [f"longest = {expression(operands[0])}"]
            case "recirculate":
                return [f"again = {expression(operands[0]) if operands else 0}"]
            case "clone_ingress_pkt_to_egress" | "clone_egress_pkt_to_egress":
                kept = expression(operands[1]) if len(operands) > 1 else "0"
                return [f"clone = {expression(operands[0])} & 0x7fff, {kept}"]
        raise unimplemented(f"the primitive {op}")


def _entry(table: Json, call: Json) -> Entry:
    params = tuple(int(value, 16) for value in call["action_data"])
    return Entry(table["action_ids"].index(call["action_id"]), params)


def _match(table: Table, constant: Json) -> Match:
    value = mask = 0
    ranges: list[Range] = []
    for key, (shift, width) in zip(constant["match_key"], table.keys, strict=True):
        cared = ones(width)
        if key["match_type"] == "range":
            low, high = int(key["start"], 16), int(key["end"], 16)
            if (low, high) != (0, cared):
                ranges.append((shift, cared, low, high))
            continue
        if key["match_type"] == "lpm":
            cared -= ones(width - int(key["prefix_length"]))
        elif "mask" in key:
            cared &= int(key["mask"], 16)
        value |= (int(key["key"], 16) & cared) << shift
        mask |= cared << shift
    # In the JSON the lowest number wins; in P4Runtime, the highest.
    ranked = isinstance(table.store, PriorityStore)
    return value, mask, tuple(ranges), _TOP_PRIORITY - int(constant["priority"]) if ranked else 0
