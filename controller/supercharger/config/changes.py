"""What differs between two configs."""

from collections.abc import Iterator, Sequence, Set
from typing import NamedTuple, get_args

from pydantic import BaseModel, BeforeValidator, PlainValidator
from pydantic.fields import FieldInfo

from supercharger.config.checks import Problem

RESTART = "changing this takes a restart, which forwarding outlasts."
SESSION_KEYS = {"bfd", "echo", "password", "password_file", "hold_time_s"}
"""Any neighbour's keys that can change while the controller runs."""


def differences(
    old: BaseModel, new: BaseModel, live: Set[str], *place: str | int
) -> Iterator[Problem]:
    """The keys of a section that have changed, other than the `live` ones."""
    for name, field in type(old).model_fields.items():
        if name not in live and getattr(old, name) != getattr(new, name):
            yield (*place, field.alias or name), RESTART


class Change(NamedTuple):
    key: str
    change: str
    """added, removed, changed or reordered."""
    old: object = None
    new: object = None
    """Only of plain numbers and words, and never of a secret."""


def changes(old: BaseModel, new: BaseModel, place: str = "") -> Iterator[Change]:
    """Key by key, with the contents of the files that they name."""
    for name, field in type(old).model_fields.items():
        before, after, key = getattr(old, name), getattr(new, name), place + (field.alias or name)
        if before == after:
            continue
        if isinstance(before, BaseModel) and type(before) is type(after):
            yield from changes(before, after, f"{key}.")
        elif _are_sections(before) and _are_sections(after):
            yield from _among_sections(_named(before), _named(after), key)
        else:
            how = "added" if before is None else "removed" if after is None else "changed"
            plain = all(isinstance(each, int | float | str | None) for each in (before, after))
            shown = plain and "password" not in name and not _is_parsed(field)
            yield Change(key, how, before, after) if shown else Change(key, how)


def _are_sections(value: object) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(each, BaseModel) for each in value)


def _named(sections: Sequence[BaseModel]) -> dict[object, BaseModel]:
    """By name, and failing that by place."""
    named: dict[object, BaseModel] = {}
    for number, section in enumerate(sections, 1):
        name = getattr(section, "name", None)
        named[name if name and name not in named else number] = section
    return named


def _among_sections(
    old: dict[object, BaseModel], new: dict[object, BaseModel], key: str
) -> Iterator[Change]:
    for name in old | new:
        if name in old and name in new:
            yield from changes(old[name], new[name], f"{key}[{name}].")
        else:
            yield Change(f"{key}[{name}]", "added" if name in new else "removed")
    if [name for name in old if name in new] != [name for name in new if name in old]:
        yield Change(key, "reordered")


def _is_parsed(kind: object) -> bool:
    """Whether its value is not what the file says, as an address that has become a number."""
    inside = (kind.annotation, *kind.metadata) if isinstance(kind, FieldInfo) else get_args(kind)
    return isinstance(kind, BeforeValidator | PlainValidator) or any(map(_is_parsed, inside))
