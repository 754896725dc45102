"""Puts a student's function or P4 program in the place of the controller's own.

The rest is the real controller: `python -m supercharger_lab.lessons.grafts KIND FILE run CONFIG`.
"""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from ipaddress import IPv4Network
from pathlib import Path
from typing import Literal, NamedTuple
from unittest import mock

from supercharger import cli, pipelines
from supercharger.core.cache.chooser import choose
from supercharger.core.cache.chooser.job import Choice, Chunk, Job, pairs
from supercharger.core.cache.chooser.regions import Regions
from supercharger.core.routing.as_links import Crossing
from supercharger.core.swift import bursts
from supercharger.core.swift.inference import Verdict, infer
from supercharger.daemon.cache import worker
from supercharger.errors import InputError
from supercharger.model.addresses import Prefix, first_address, format_prefix
from supercharger_lab.lessons.tables import CACHE_TRAFFIC
from supercharger_lab.lessons.work import call


class Link(NamedTuple):
    near: int
    far: int
    withdrawn: int
    left: int


def program(kind: Literal["inference", "chooser", "pipeline"], file: Path) -> tuple[str, ...]:
    """For a lab's `Redundancy`."""
    return "-m", "supercharger_lab.lessons.grafts", kind, str(file.absolute())


def blamed(file: Path, links: list[Link], total: int) -> Link | None:
    link: Link | None = call(file, "blame", list(links), total)
    if link is not None and link not in links:
        raise InputError(f"{file}: `blame` must return one of the links, and gave {link!r}.")
    return link


@contextmanager
def inference(file: Path) -> Iterator[None]:
    def students(withdrawn: Mapping[Crossing, int], total: int) -> Verdict | None:
        links = {Link(c.near, c.far, count, c.prefixes): c for c, count in withdrawn.items()}
        link = blamed(file, sorted(links), total)
        # Given one link, the engine's own function only works out the figures that it shows.
        return None if link is None else infer({links[link]: link.withdrawn}, total)

    # An early verdict would be the engine's, and not the student's.
    with mock.patch.multiple(bursts, infer=students, decisive=lambda *evidence: None):
        yield


def chosen(
    file: Path, labels: Mapping[Prefix, int], traffic: Mapping[Prefix, int], room: int
) -> list[Prefix]:
    prefixes = {IPv4Network(format_prefix(prefix)): prefix for prefix in sorted(labels)}
    routes = {network: labels[prefix] for network, prefix in prefixes.items()}
    octets = {network: traffic.get(prefix, 0) for network, prefix in prefixes.items()}
    answer = call(file, "choose", routes, octets, room)
    try:
        result = sorted({prefixes[network] for network in answer})
    except (TypeError, KeyError):
        raise InputError(f"{file}: `choose` must return a set of keys of `routes`.") from None
    if len(result) > room:
        raise InputError(f"{file}: `choose` gave {len(result)} prefixes, with room for {room}.")
    return result


@contextmanager
def chooser(file: Path, traffic: Mapping[Prefix, int]) -> Iterator[None]:
    """`traffic` stands in for NetFlow, so that every student sees the same figures."""
    engines = choose.choose

    def students(job: Job) -> Choice:
        if job.chooser == "keep":
            return engines(job)
        labels = dict(pairs(job.table))
        entries = [Chunk.of({p: labels[p] for p in chosen(file, labels, traffic, job.room)})]
        job.history = []
        job.recent = [Chunk.of({first_address(p): octets for p, octets in traffic.items()})]
        regions = Regions(choose.labelled(job.table), job.local)
        share = regions.miss_share(choose.labelled(entries), choose.smoothed(job))
        return Choice(entries, [], share)

    async def in_this_process(job: Job) -> Choice:
        try:
            return students(job)
        except InputError as error:
            raise worker.WorkerError(str(error)) from None

    with (
        mock.patch.object(choose, "choose", students),
        mock.patch.object(worker, "compute", in_this_process),
    ):
        yield


@contextmanager
def pipeline(folder: Path) -> Iterator[None]:
    with mock.patch.object(pipelines, "load", lambda: pipelines.read(folder, "bmv2")):
        yield


if __name__ == "__main__":
    _kind, _file = sys.argv.pop(1), Path(sys.argv.pop(1))
    _grafts = {
        "inference": inference(_file),
        "chooser": chooser(_file, CACHE_TRAFFIC),
        "pipeline": pipeline(_file),
    }
    with _grafts[_kind]:
        cli.main()
