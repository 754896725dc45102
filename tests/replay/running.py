"""`replay` and `plan capacity` in this process, which is many times as quick."""

import csv
import gc
import json
from types import SimpleNamespace
from unittest.mock import patch

from typer.testing import CliRunner

from supercharger import cli
from supercharger.errors import InputError


def run(*arguments):
    """Raises InputError where the command would exit with status 2."""
    with patch.object(gc, "disable"), patch.object(gc, "freeze"):
        return CliRunner().invoke(cli.app, list(map(str, arguments)), catch_exceptions=False)


def refusal(*arguments):
    try:
        done = run(*arguments)
    except InputError as error:
        return str(error)
    raise AssertionError(f"it was taken: {done.output}")


def replayed(folder, *arguments):
    """The JSON's fields, the `warnings`, and the `fib` as {prefix: (next hop, backup)}."""
    done = run("replay", *arguments, "--json", "--routes-out", folder / "fib.csv")
    assert done.exit_code == 0, done.output
    _, *rows = csv.reader((folder / "fib.csv").read_text().splitlines())
    fib = {prefix: tuple(hops) for prefix, *hops in rows}
    return SimpleNamespace(**json.loads(done.stdout), warnings=done.stderr, fib=fib)
