"""`supercharger run`."""

import logging
import sys
from typing import Annotated

import typer

from supercharger.cli.check import ConfigFile
from supercharger.daemon.logs import Format, logging_as
from supercharger.errors import InputError, RunError

log = logging.getLogger(__name__)


def run(
    path: ConfigFile,
    log_format: Annotated[Format, typer.Option(help="How to write the log.")] = Format.PLAIN,
) -> None:
    """Run the controller until SIGINT or SIGTERM."""
    if not sys.platform.startswith("linux"):
        raise RunError("The controller needs Linux. `check`, `replay` and `plan` work here.")
    from supercharger.checks import preflight
    from supercharger.daemon import main

    with logging_as(log_format):
        try:
            config, warnings = preflight.load(path)
            for warning in warnings:
                log.warning("%s", warning)
            main.run(config, path)
        except (InputError, RunError) as error:
            if log_format is Format.PLAIN:
                raise
            log.error("%s", error)
            raise typer.Exit(error.exit_status) from None
