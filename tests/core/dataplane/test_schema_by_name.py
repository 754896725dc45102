"""Every generated builder and reader, against the compiled pipeline's own description."""

import re
from pathlib import Path

import pytest

from supercharger import pipelines
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Action, DropReason, Meter, Table, exact
from supercharger.pipelines.interface import short_name

P4INFO = pipelines.load().p4info
TABLES = {short_name(table.preamble): table for table in P4INFO.tables}
ACTIONS = {action.preamble.id: action for action in P4INFO.actions}
METERED = {meter.direct_table_id for meter in P4INFO.direct_meters}

each_table = pytest.mark.parametrize("name", TABLES)


def fields_and_key(table, masks):
    """A number of its own for each field, by name and as P4Runtime orders them."""
    fields, key = {}, []
    for value, field in enumerate(table.match_fields, 100):
        ternary = field.match_type == field.TERNARY
        pair = value, masks((1 << field.bitwidth) - 1)
        fields[field.name] = pair if ternary else value
        key += pair if ternary else [value]
    if len(key) > len(fields):
        fields["priority"] = 77
        key.append(77)
    return fields, tuple(key)


@each_table
@pytest.mark.parametrize("masks", [lambda ones: ones, lambda ones: ones >> 1], ids=["all", "some"])
def test_a_key_has_the_tables_fields_in_order_and_gives_them_back(name, masks):
    typed, (fields, key) = getattr(schema, name), fields_and_key(TABLES[name], masks)
    found = {Table(name): {key: Action("any")}}
    assert typed.key(**fields) == key
    assert typed.slot(**fields) == (Table(name), key)
    assert typed.get(found, **fields) == Action("any")
    assert typed.read(key)._asdict() == fields
    assert list(typed.entries(found)) == [(tuple(fields.values()), Action("any"))]


@each_table
def test_an_exact_mask_is_as_wide_as_its_field_and_a_field_left_out_matches_anything(name):
    typed, (fields, key) = getattr(schema, name), fields_and_key(TABLES[name], lambda ones: ones)
    ternary = {field for field, value in fields.items() if isinstance(value, tuple)}
    wide = fields | {field: exact(fields[field][0]) for field in ternary}
    assert typed.key(**wide) == typed.slot(**wide)[1] == key
    assert typed.get({Table(name): {key: Action("any")}}, **wide)
    rest = {field: fields[field] for field in fields.keys() - ternary}
    assert typed.read(typed.key(**rest))._asdict() == rest | dict.fromkeys(ternary, (0, 0))


@each_table
def test_an_action_has_its_parameters_in_order_and_gives_them_back(name):
    typed, table = getattr(schema, name), TABLES[name]
    usable = [ACTIONS[ref.id] for ref in table.action_refs if ref.scope != ref.DEFAULT_ONLY]
    parameters = {parameter.name for action in usable for parameter in action.params}
    extras = {"metadata": b"facts"}
    if table.preamble.id in METERED:
        extras["meter"] = Meter(1, 2)
    for action in usable:
        called = short_name(action.preamble)
        build = getattr(typed, called.replace("NoAction", "no_action").removesuffix("6"))
        given = {parameter.name: value for value, parameter in enumerate(action.params, 100)}
        built = build(**given)
        assert built == (called, tuple(given.values()), b"", None)
        assert build(**given, **extras) == built._replace(**extras)
        for parameter in parameters:
            assert getattr(typed, f"{parameter}_of")(built) == given.get(parameter)


def test_the_drop_reasons_are_those_of_the_p4_source():
    source = (Path(__file__).parents[3] / "p4src" / "types.p4").read_text()
    members = re.search(r"enum bit<8> DropReason {(.*?)}", source, re.DOTALL)[1]
    numbers = {name: int(number) for name, number in re.findall(r"(\w+) = (\d+)", members)}
    assert {"NONE": 0} | {reason.name: reason.value for reason in DropReason} == numbers
