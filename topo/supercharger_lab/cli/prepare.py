"""What comes before a lab: checks of the input and the machine, root, and the table."""

import sys

from supercharger.bgp import recordings
from supercharger.errors import InputError
from supercharger_lab import progress
from supercharger_lab.cli.options import Basic, Routing
from supercharger_lab.infra import machine, output, switches
from supercharger_lab.inputs import generated, tables
from supercharger_lab.inputs.tables import Table


def check(options: Basic, *tools: str) -> None:
    output.folder(options.output.absolute())
    machine.check(*tools)
    # This refuses a switch that is not installed.
    switches.command(options.switch_kind, {})


def become_root() -> None:
    machine.become_root(["-m", "supercharger_lab", *sys.argv[1:]])


def table(options: Routing, default_prefixes: int, *tools: str) -> Table:
    """Check all that can be checked before a password is asked for, and get root and the table."""
    file = options.table
    if file is not None:
        if options.prefixes is not None:
            raise InputError("Give --table or --prefixes, and not both.")
        if not file.exists():
            raise InputError(f"{file}: no such file.")
        # This refuses what is no table at all. A pipe reads only once.
        if not file.is_fifo():
            next(iter(recordings.read(file, lambda _: None)), None)
    check(options, *tools, *options.tools())
    become_root()
    if file is not None:
        progress.say(f"reading {file}")
        return tables.read(file, progress.warn)
    prefixes = options.prefixes or default_prefixes
    progress.say(f"generating {prefixes:,} prefixes")
    return generated.with_single_routes(generated.generate(prefixes, options.seed), options.seed)
