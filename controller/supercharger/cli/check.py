"""`supercharger check`."""

from pathlib import Path
from typing import Annotated

import typer

from supercharger.cli.output import AsJson, print_json, warn

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="The TOML config.")]


def check(path: ConfigFile, as_json: AsJson = False) -> None:
    """Check a config, without touching the network."""
    from supercharger.checks import preflight
    from supercharger.config.exchange import ExchangeConfig

    config, warnings = preflight.load(path)
    for warning in warnings:
        warn(warning)
    counts = {
        "switches": len(config.switches),
        "routers": len(config.routers),
        "peers": len(config.peers),
    }
    if isinstance(config, ExchangeConfig):
        policies = sum(len(each.outbound) + len(each.inbound) for each in config.participants)
        counts = {
            "switches": len(config.switches),
            "participants": len(config.participants),
            "policies": policies,
        }
    if as_json:
        print_json({"valid": True, **counts, "warnings": warnings})
    else:
        print(f"{path} is valid. " + ", ".join(f"{k}: {n}" for k, n in counts.items()))
