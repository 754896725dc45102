"""Lesson 1: the student gives Linux a FIB that fails over in a few writes."""

import json
import statistics
import subprocess
import time
from functools import cached_property, partial
from itertools import cycle, permutations
from pathlib import Path

from supercharger.errors import InputError, RunError
from supercharger.model.addresses import first_address, format_address, format_prefix
from supercharger_lab.addresses import BACKUP, PEERS, PREFERRED, ROUTER, SUBNET, Station
from supercharger_lab.infra import isolation
from supercharger_lab.inputs import flows, generated
from supercharger_lab.lab import Lab
from supercharger_lab.lessons import prompt, tables
from supercharger_lab.lessons.work import Finding, Work, call
from supercharger_lab.measure.outages import outages
from supercharger_lab.measure.probes import Probes
from supercharger_lab.settings import Settings, Side

_FILE = "fib.py"
_PREFIXES, _FLOWS, _PROBE_INTERVAL_MS = 30_000, 10, 10
_CHECKED_PREFIXES = 600
_CHECKED_PEERS = PREFERRED.address, BACKUP.address, "10.0.0.13"
_EMPTY_FIB = ["nexthop flush", "route flush proto boot"]


def _commands(file: Path, function: str, *arguments: object) -> list[str]:
    commands = call(file, function, *arguments)
    if not isinstance(commands, list) or not all(isinstance(each, str) for each in commands):
        raise InputError(f"{file}: `{function}` must return a list of strings.")
    return commands


def _ip(file: Path, commands: list[str], *options: str) -> str:
    """Run `ip` in the caller's namespace."""
    batch = "".join(f"{command}\n" for command in commands)
    done = subprocess.run(
        ["ip", *options, "-batch", "-"], input=batch, capture_output=True, text=True
    )
    if done.returncode and "-force" not in options:
        cause, _, line = done.stderr.rpartition("Command failed -:")
        failed = f" {batch.splitlines()[int(line) - 1]}" if cause else ""
        raise InputError(f"{file}: `ip{failed}` failed: {(cause or line).strip()}")
    return done.stdout


class _Live:
    def __init__(self, work: Work, settings: Settings) -> None:
        self._file = work.file(_FILE)
        table = generated.generate(_PREFIXES, seed=0)
        self._routes = {
            format_prefix(prefix): tuple(peer.address for peer in PEERS)
            for prefix in table.prefixes()
        }
        self._flows = flows.choose(table.shared(), table.prefixes(), _FLOWS)
        self.lab = Lab(Side.ALONE, table, settings)
        self.lab.network.give_to_sink(format_address(flow.address) for flow in self._flows)
        self.lab.load()
        self._is_cut = False

    @cached_property
    def _probes(self) -> Probes:
        return Probes(self.lab.processes, self.lab.network, self._flows, _PROBE_INTERVAL_MS)

    def outage(self) -> None:
        """Cut peer_a's link, and measure how long each of ten flows is lost."""
        if self._is_cut:
            raise InputError("peer_a is cut already. `load` mends it, and installs your FIB.")
        by_frr = self.lab.processes.is_running("router-bgpd")
        writes = (
            [] if by_frr else _commands(self._file, "fail_over", self._routes, PREFERRED.address)
        )
        self._wait_for_flows(PREFERRED)
        self._probes.restart()
        self.lab.network.cut(PREFERRED)
        self._is_cut, cut = True, time.time_ns()
        self._write(writes)
        self._wait_for_flows(BACKUP)
        gaps = outages(self._probes.sample(), cut, BACKUP.name, self._probes.recent_ns)
        for flow, gap in zip(self._flows, gaps, strict=True):
            print(f"{format_prefix(flow.prefix):<20}{gap.ms:>6.0f} ms")
        who = "FRR" if by_frr else f"writes: {len(writes):,}"
        print(f"median {statistics.median(gap.ms for gap in gaps):.0f} ms ({who})")

    def load(self) -> None:
        """Stop FRR's routing, mend the link, and install the FIB of your fib.py."""
        commands = _commands(self._file, "install", self._routes)
        for daemon in filter(self.lab.processes.is_running, ("router-zebra", "router-bgpd")):
            self.lab.processes.kill(daemon)
        self.lab.network.mend(PREFERRED)
        self._is_cut = False
        self._write([*_EMPTY_FIB, "route flush proto bgp"])
        self._write(commands)
        print(f"Installed with {len(commands):,} writes.")

    def _write(self, commands: list[str]) -> None:
        with isolation.network_of(self.lab.network.node(ROUTER).pid):
            _ip(self._file, commands)

    def _wait_for_flows(self, peer: Station) -> None:
        arrive = partial(self._probes.all_arrive_by, peer)
        self.lab.processes.wait(f"every flow to arrive by {peer.name}", arrive, limit_s=30)


def start(work: Work, settings: Settings) -> None:
    live = _Live(work, settings)
    prompt.stay_up(work, live.lab.network, live.outage, live.load)


def check(work: Work) -> list[Finding]:
    return isolation.run(_check, work.file(_FILE))


def _check(file: Path) -> list[Finding]:
    """Three peers, in every order of preference. The kernel says where each prefix goes."""
    orders = list(permutations(_CHECKED_PEERS, 2))
    prefixes = tables.block("100.64.0.0", _CHECKED_PREFIXES)
    routes = dict(zip(map(format_prefix, prefixes), cycle(orders)))
    addresses = [format_address(first_address(prefix)) for prefix in prefixes]

    def astray(dead: str | None) -> list[str]:
        answers = _ip(file, [f"route get {address}" for address in addresses], "-json", "-force")
        found = (route for line in answers.splitlines() for route in json.loads(line))
        gateways = {route["dst"]: route.get("gateway") for route in found}
        wanted = (backup if best == dead else best for best, backup in routes.values())
        return [
            f"{f'without {dead}, ' if dead else ''}{prefix} goes to "
            f"{gateways.get(address) or 'nobody'} instead of {right}"
            for prefix, address, right in zip(routes, addresses, wanted, strict=True)
            if gateways.get(address) != right
        ]

    _plug_in(file)
    before, after, costly = [], [], []
    for dead in _CHECKED_PEERS:
        _ip(file, _EMPTY_FIB)
        _ip(file, _commands(file, "install", routes))
        before = astray(None)
        writes = "\n".join(_commands(file, "fail_over", routes, dead)).splitlines()
        _ip(file, writes)
        after += astray(dead)
        if len(writes) > len(orders):
            costly.append(f"losing {dead} takes {len(writes):,} writes")
    return [
        Finding(f"each of {len(routes)} prefixes goes to its best next hop", before),
        Finding("after a failure, each goes to its first live one", after),
        Finding(f"a failure takes at most {len(orders)} writes", costly),
    ]


def _plug_in(file: Path) -> None:
    link = ROUTER.interface
    commands = [
        f"link add name {link} type veth peer name segment",
        *(f"link set dev {name} up" for name in ("lo", "segment", link)),
        f"address add {ROUTER.address}/{SUBNET.split('/')[1]} dev {link}",
    ]
    try:
        _ip(file, commands)
    except InputError as error:
        raise RunError(f"The check cannot make its network: {error}") from None
