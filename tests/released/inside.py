"""All that these tests take from inside the product. When its modules move, only this changes."""

import argparse
import enum
import json
import runpy
import typing
from contextlib import suppress
from pathlib import Path
from unittest import mock

import typer
from pydantic import BaseModel, SecretStr
from typer.testing import CliRunner

import supercharger.cli
import supercharger_lab.cli
from supercharger import config

SOFTSWITCH = "supercharger_lab.softswitch"


def ask(socket, *words):
    """A command's JSON. In this process, since starting one takes far longer than the answer."""
    done = CliRunner().invoke(supercharger.cli.app, [*words, "--socket", str(socket), "--json"])
    return json.loads(done.stdout) if done.exit_code == 0 else None


def commands():
    """For each command: its flags, and its arguments by their place."""
    found = {f"python -m {SOFTSWITCH}": _softswitch()}
    for name, module in ("supercharger", supercharger), ("supercharger-lab", supercharger_lab):
        found |= _commands(name, typer.main.get_command(module.cli.app))
    return found


def _commands(name, command):
    parameters, place = {}, 0
    for parameter in command.params:
        facts = {
            "default": _plain(parameter.default),
            "required": parameter.required,
            "takes_value": not getattr(parameter, "is_flag", False),
            "repeats": parameter.multiple or parameter.nargs == -1,
            "choices": sorted(map(_plain, _choices(parameter))),
            "variable": parameter.envvar,
        }
        if parameter.param_type_name == "argument":
            place += 1
            parameters[f"argument {place}"] = facts
        else:
            parameters |= dict.fromkeys([*parameter.opts, *parameter.secondary_opts], facts)
    found = {name: parameters}
    for word, below in getattr(command, "commands", {}).items():
        found |= _commands(f"{name} {word}", below)
    return found


def _choices(parameter):
    if hasattr(parameter, "type"):  # In the older releases of typer.
        return getattr(parameter.type, "choices", ())
    kind = parameter.type_descriptor.annotation
    if typing.get_origin(kind) is typing.Literal:
        return typing.get_args(kind)
    return kind if isinstance(kind, enum.EnumType) else ()


def _softswitch():
    stop = mock.patch.object(
        argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
    )
    with stop as parse_args, suppress(SystemExit):
        runpy.run_module(SOFTSWITCH, run_name="__main__")
    return {
        flag: {
            "default": _plain(action.default),
            "required": action.required,
            "takes_value": action.nargs != 0,
            "repeats": isinstance(action.default, list),
            "choices": [],
            "variable": None,
        }
        for action in parse_args.call_args.args[0]._actions
        for flag in action.option_strings
        if action.dest != "help"
    }


def settings(path):
    """What `config.load` makes of a file, defaults included, under the file's own keys."""
    return json.loads(json.dumps(_plain(config.load(path))).replace(f"{path.parent}/", ""))


def keys(path):
    """Every key that a config of this kind may have."""
    return set(_keys(type(config.load(path)), ""))


def _keys(kind, above):
    for inner in typing.get_args(kind):
        yield from _keys(inner, above)
    if isinstance(kind, type) and not typing.get_origin(kind) and issubclass(kind, BaseModel):
        for name, field in kind.model_fields.items():
            yield (key := above + (field.alias or name))
            yield from _keys(field.annotation, f"{key}.")


def _plain(value):
    match value:
        case BaseModel():
            fields = type(value).model_fields.items()
            return {field.alias or name: _plain(getattr(value, name)) for name, field in fields}
        case SecretStr():
            return value.get_secret_value()
        case Path():
            return str(value)
        case _ if hasattr(value, "rules"):
            return f"{len(value.rules)} rules"
        case list() | tuple():
            return [_plain(item) for item in value]
    return getattr(value, "value", value)
