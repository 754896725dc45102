"""Reads a config file, and words what is wrong with it."""

import difflib
import tomllib
import typing
from collections.abc import Callable, Iterable
from pathlib import Path

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from supercharger.config import beside, exchange
from supercharger.config.checks import Problem, describe, problems
from supercharger.config.schema import Config
from supercharger.config.values import Place, quote
from supercharger.errors import InputError
from supercharger.textfile import check_nesting, read_text

LARGEST_FILE = 16 << 20

_ROLES: dict[str, tuple[type[Config], Callable[[typing.Any], Iterable[Problem]]]] = {
    "router": (Config, problems),
    "exchange": (exchange.ExchangeConfig, exchange.problems),
    "beside": (beside.BesideConfig, beside.problems),
}


def load(path: Path) -> Config:
    return parse(read_text(path, LARGEST_FILE), str(path), path.parent)


def parse(text: str, source: str = "config", folder: Path = Path()) -> Config:
    """The files that it names are looked for from `folder`."""
    check_nesting(text, source)
    try:
        document = tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"{source}: not valid TOML: {error}{_odd_space(text)}") from None
    try:
        kind, check = _ROLES[_role_of(document)]
        config = kind.model_validate(document, context={"folder": folder})
    except ValidationError as error:
        found = [_reword(kind, details) for details in error.errors()]
    else:
        found = list(check(config))
    if found:
        raise refusal(source, (exchange.with_cookie(document, problem) for problem in found))
    return config


def _role_of(document: dict[str, typing.Any]) -> str:
    if "participant" in document:
        return "exchange"
    return "beside" if "link" in document else "router"


def _odd_space(text: str) -> str:
    """Text pasted from a web page often has these, and they cannot be seen."""
    for number, line in enumerate(text.split("\n"), 1):
        if "\xa0" in line.partition("#")[0]:
            return f". Line {number} has a no-break space: make it an ordinary one."
    return ""


def refusal(source: str, found: Iterable[Problem]) -> InputError:
    return InputError("\n".join(f"{source}: {describe(place)}: {why}" for place, why in found))


def _reword(root: type[Config], error: ErrorDetails) -> Problem:
    place, kind = error["loc"], error["type"]
    if kind == "extra_forbidden":
        keys = _keys_at(root, place[:-1])
        close = difflib.get_close_matches(str(place[-1]).lower(), keys, 1)
        hint = f"Did you mean {close[0]}?" if close else f"The keys here: {', '.join(keys)}."
        return place, f"unknown key. {hint}"
    if kind == "missing":
        return place, "is missing."
    if kind == "value_error":
        return place, f"{error['ctx']['error']}."
    if kind == "list_type" and isinstance(error["input"], dict):
        return place, f"write this section as [[{describe(place)}]], with two brackets."
    given = quote(error["input"])
    if kind == "model_type":
        return place, f"must be a section or a {{ key = value }} table, not {given}."
    wanted = error["msg"].replace("Input should", "must").replace("a valid ", "a ")
    return place, f"{wanted.replace('a integer', 'an integer')}, not {given}."


def _keys_at(section: type[BaseModel], place: Place) -> list[str]:
    for part in place:
        for name, field in section.model_fields.items():
            if part == (field.alias or name):
                kinds = (field.annotation, *typing.get_args(field.annotation))
                section = next(k for k in kinds if isinstance(k, type) and issubclass(k, BaseModel))
                break
    return [field.alias or name for name, field in section.model_fields.items()]
