"""`supercharger run`."""

import logging

from supercharger.cli.check import ConfigFile


def run(path: ConfigFile) -> None:
    """Run the controller until SIGINT or SIGTERM."""
    from supercharger import daemon, preflight

    config, warnings = preflight.load(path)
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    for warning in warnings:
        logging.warning("%s", warning)
    daemon.run(config)
