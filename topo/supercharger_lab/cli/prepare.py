"""What comes before a lab: checks of the input and the machine, root, and the table."""

import sys

from supercharger.bgp import recordings
from supercharger.errors import InputError
from supercharger_lab import progress
from supercharger_lab.cli.options import Basic, Routing
from supercharger_lab.infra import machine, output, switches
from supercharger_lab.inputs import generated, prefix_lists, tables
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
    file, families, seed = options.table, options.families, options.seed
    listed = file is not None and file.is_file() and prefix_lists.is_one(file)
    if file is not None:
        if options.prefixes is not None:
            raise InputError("Give --table or --prefixes, and not both.")
        if not file.exists():
            raise InputError(f"{file}: no such file.")
        # This refuses what is no table at all. A pipe reads only once.
        if not (listed or file.is_fifo()):
            next(iter(recordings.read(file, lambda _: None, families)), None)
    check(options, *tools, *options.tools())
    become_root()
    if file is not None:
        progress.say(f"reading {file}")
        if listed:
            return prefix_lists.read(file, progress.warn, families, seed)
        return tables.read(file, progress.warn, families)
    prefixes = options.prefixes or default_prefixes
    progress.say(f"generating {prefixes:,} prefixes")
    return generated.with_single_routes(generated.generate(prefixes, seed, families), seed)
