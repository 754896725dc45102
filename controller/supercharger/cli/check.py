"""`supercharger check`."""

from pathlib import Path
from typing import Annotated

import typer

from supercharger.cli.options import AsJson
from supercharger.cli.output import print_json, warn

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="The TOML config.")]


def check(path: ConfigFile, as_json: AsJson = False) -> None:
    """Check a config, without touching the network."""
    from supercharger.checks import preflight
    from supercharger.rpki import files

    config, warnings = preflight.load(path)
    if config.rpki and config.rpki.file:
        files.read(config.rpki.file)
    for warning in warnings:
        warn(warning)
    counts = {"switches": len(config.switches)} | config.counts()
    if as_json:
        print_json({"valid": True, **counts, "warnings": warnings})
    else:
        print(f"{path} is valid. " + ", ".join(f"{k}: {n}" for k, n in counts.items()))
