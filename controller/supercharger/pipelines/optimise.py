"""Takes out of p4c's JSON the work that BMv2 would do in vain for every packet.

BMv2 sets each field of metadata to 0 when a packet arrives, at the cost of any other assignment.
It runs plain statements as a table, and works out both sides of `and` and `or`. The P4 is shaped
for Tofino, where all that is free. The result is ordinary BMv2 JSON, with the same P4Info.
"""

from collections import defaultdict
from collections.abc import Iterator
from graphlib import TopologicalSorter
from itertools import product
from typing import Any

Json = Any

SCALARS = "scalars"  # the header in which p4c keeps local variables and the program's metadata


def optimise(program: Json) -> None:
    if any(step["op"] == "exit" for action in program["actions"] for step in action["primitives"]):
        return  # it is a way out that the graph of tables does not show
    _share_fields(program)
    _drop_needless_zeros(program)
    for pipeline in program["pipelines"]:
        _drop_empty_tables(program, pipeline)
        for conditional in pipeline["conditionals"]:
            _short_circuit(conditional["expression"])


def _references(node: Json) -> Iterator[list[str]]:
    """Each mention of a scalar in `node`, as the list that can be changed to rename it."""
    if isinstance(node, list) and len(node) == 2 and node[0] == SCALARS:
        yield node
    elif isinstance(node, list | dict):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _references(child)


def _scalars(node: Json) -> set[str]:
    return {name for _, name in _references(node)}


def _successors(node: Json) -> list[str | None]:
    if "expression" in node:
        return [node["true_next"], node["false_next"]]
    following = node["next_tables"]
    covered = following.keys() >= {"__HIT__", "__MISS__"} or following.keys() >= set(
        node["actions"]
    )
    return [*following.values(), *[node["base_default_next"]] * (not covered)]


def _in_order(pipeline: Json) -> list[Json]:
    """The tables and conditions, each before all that can follow it."""
    nodes = {node["name"]: node for node in pipeline["tables"] + pipeline["conditionals"]}
    graph = {name: list(filter(None, _successors(node))) for name, node in nodes.items()}
    return [nodes[name] for name in TopologicalSorter(graph).static_order()][::-1]


def _statements(program: Json, node: Json) -> Json:
    """The primitives of `node` if it is a table that p4c made of plain statements, or None."""
    if node.get("key") != [] or not node["name"].startswith("tbl_"):
        return None
    (number,) = node["action_ids"]
    tables = [table for pipeline in program["pipelines"] for table in pipeline["tables"]]
    (primitives,) = (
        action["primitives"] for action in program["actions"] if action["id"] == number
    )
    shared = sum(number in table["action_ids"] for table in tables) > 1
    return None if shared or _jumps(primitives) else primitives


def _jumps(primitives: Json) -> bool:
    return any(primitive["op"].startswith("_jump") for primitive in primitives)


def _is_zero(operand: Json) -> bool:
    if operand.get("op") == "b2d":
        return _is_zero(operand["right"])
    match operand.get("type"):
        case "expression":
            return _is_zero(operand["value"])
        case "hexstr":
            return int(operand["value"], 16) == 0
        case "bool":
            return not operand["value"]
    return False


def _drop_needless_zeros(program: Json) -> None:
    """Nothing need clear a scalar that no earlier step on any way there has touched."""
    actions = {action["id"]: action for action in program["actions"]}
    earlier = _scalars([program[part] for part in ("parsers", "field_lists", "meter_arrays")])
    for pipeline in program["pipelines"]:  # the ingress comes first
        touched: defaultdict[str | None, set[str]] = defaultdict(earlier.copy)
        for node in _in_order(pipeline):
            seen = touched[node["name"]]
            if primitives := _statements(program, node):
                kept = []
                for primitive in primitives:
                    operands = primitive["parameters"]
                    clears = primitive["op"] == "assign" and _is_zero(operands[1])
                    if not (clears and _scalars(operands) - seen):
                        kept.append(primitive)
                        seen |= _scalars(operands)
                primitives[:] = kept
            seen |= _scalars([actions[number] for number in node.get("action_ids", ())])
            for successor in _successors(node):
                touched[successor] |= seen
        earlier = touched[None]


def _clashes(program: Json) -> dict[str, set[str]]:
    """For each scalar, those whose values are still needed when it gets one.

    An assignment that nothing reads is dropped on the way.
    """
    actions = {action["id"]: action["primitives"] for action in program["actions"]}
    pinned = _scalars([v for part, v in program.items() if part not in ("actions", "pipelines")])
    clashes: defaultdict[str, set[str]] = defaultdict(set)

    def meet(names: set[str], needed: set[str]) -> None:
        for name, other in product(names, needed):
            clashes[name].add(other)
            clashes[other].add(name)

    def needed_before(primitives: Json, after: set[str], prune: bool) -> set[str]:
        needed = set(after)
        for position, primitive in reversed(list(enumerate(primitives))):
            operands = primitive["parameters"]
            assigns = primitive["op"] == "assign" and not _jumps(primitives)
            target = _scalars(operands[0]) - pinned if assigns else set()
            if prune and target - needed:
                del primitives[position]
                continue
            meet(_scalars(operands), needed | _scalars(operands))
            needed = needed - target | _scalars(operands[1:] if target else operands)
        return needed

    at_start = pinned
    for pipeline in reversed(program["pipelines"]):
        before: dict[str | None, set[str]] = {None: at_start}
        for node in reversed(_in_order(pipeline)):
            after = set().union(*(before[successor] for successor in _successors(node)))
            prune = _statements(program, node) is not None
            ways = [needed_before(actions[n], after, prune) for n in node.get("action_ids", ())]
            before[node["name"]] = _scalars(node).union(*ways or [after])
        at_start = before[pipeline["init_table"]]
    meet(at_start, at_start)  # each of these counts on its 0
    return clashes


def _share_fields(program: Json) -> None:
    """Scalars of one width share a field if they are never needed at once. Unused ones get none."""
    kinds = [header["header_type"] for header in program["headers"] if header["name"] == SCALARS]
    (kind,) = (kind for kind in program["header_types"] if kind["name"] in kinds)
    clashes = _clashes(program)
    used = _scalars(program)
    groups: list[tuple[Json, list[str]]] = []
    for name, *shape in (field for field in kind["fields"] if field[0] in used):
        for other, names in groups:
            if other == shape and clashes[name].isdisjoint(names):
                names.append(name)
                break
        else:
            groups.append((shape, [name]))

    renamed = {name: "+".join(names) for _, names in groups for name in names}
    for reference in _references(program):
        reference[1] = renamed[reference[1]]
    fields: list[Json] = [[renamed[names[0]], *shape] for shape, names in groups]
    padding = -sum(field[1] for field in fields) % 8
    kind["fields"] = fields + [["_padding", padding, False]] * bool(padding)


def _drop_empty_tables(program: Json, pipeline: Json) -> None:
    empty = [table for table in pipeline["tables"] if _statements(program, table) == []]
    after = {table["name"]: table["base_default_next"] for table in empty}

    def bypass(node: Json, *keys: str) -> None:
        for key in keys:
            while node[key] in after:
                node[key] = after[node[key]]

    pipeline["tables"] = [table for table in pipeline["tables"] if table["name"] not in after]
    bypass(pipeline, "init_table")
    for table in pipeline["tables"]:
        bypass(table, "base_default_next")
        bypass(table["next_tables"], *table["next_tables"])
    for conditional in pipeline["conditionals"]:
        bypass(conditional, "true_next", "false_next")


def _short_circuit(operand: Json) -> None:
    """Write `a and b` as `a ? b : false`, of which BMv2 works out only what it needs."""
    if operand is None or operand["type"] != "expression":
        return
    node = operand["value"]
    if node.get("op") not in ("and", "or", "not"):
        return
    first, second = node["left"], node["right"]
    _short_circuit(first)
    _short_circuit(second)
    if node["op"] == "and":
        node.update(op="?", cond=first, left=second, right={"type": "bool", "value": False})
    elif node["op"] == "or":
        node.update(op="?", cond=first, left={"type": "bool", "value": True}, right=second)
