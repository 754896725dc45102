"""Checks a config against the pipeline and the engine, before anything starts."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from supercharger import config as configs
from supercharger import pipelines
from supercharger.config import Config
from supercharger.config.checks import Problem
from supercharger.config.exchange import ExchangeConfig
from supercharger.config.loading import refusal
from supercharger.core.acl import advice
from supercharger.core.cache import checks as cache_checks
from supercharger.core.engine import tag_layout
from supercharger.core.exchange import checks as exchange_checks
from supercharger.core.stages import CPU_PORT, Table
from supercharger.core.wiring import flood_ports


def load(path: Path) -> tuple[Config, list[str]]:
    """The config, and warnings about what is allowed but probably not meant."""
    config = configs.load(path)
    if problems := list(_problems(config)):
        raise refusal(str(path), problems)
    return config, [f"{path}: {warning}" for warning in _warnings(config)]


def _problems(config: Config) -> Iterator[Problem]:
    yield from cache_checks.problems(config)
    if isinstance(config, ExchangeConfig):
        yield from exchange_checks.problems(config, partial(_size, config))
    else:
        try:
            tag_layout(config)
        except ValueError as error:
            yield ("tags",), f"{error}."
    if CPU_PORT in flood_ports(config):
        yield (
            ("switch", 0, "ports"),
            f"port {CPU_PORT} is the CPU port: nothing is plugged into it.",
        )
    if config.acl:
        tables = [
            t for switch in config.switches for t in pipelines.load(switch.target).p4info.tables
        ]
        yield from advice.problems(
            config, min(t.size for t in tables if t.preamble.name.endswith(".acl"))
        )


def _size(config: Config, table: Table) -> int:
    programs = (pipelines.load(switch.target).p4info for switch in config.switches)
    return min(t.size for p4info in programs for t in p4info.tables if t.preamble.alias == table)


def _cache_miss_size(target: str) -> int:
    tables = pipelines.load(target).p4info.tables
    return next(table.size for table in tables if table.preamble.alias == "cache_miss")


def _warnings(config: Config) -> Iterator[str]:
    yield from advice.warnings(config)
    yield from cache_checks.warnings(config, _cache_miss_size)
    if isinstance(config, ExchangeConfig):
        yield from exchange_checks.warnings(config, partial(_size, config))
    for peer in config.peers:
        if peer.export == "all":
            yield (
                f'{peer.name} has export = "all": it gets every route that the router sends, '
                "those of other providers too."
            )
    for neighbour in config.neighbours:
        if neighbour.bfd and neighbour.bfd.multiplier < 2:
            yield f"{neighbour.name} has a BFD multiplier of 1: one lost packet is a failure."
