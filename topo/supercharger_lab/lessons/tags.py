"""Lesson 2: the student is the controller, and writes the entries of two backup groups."""

from supercharger import pipelines
from supercharger.model.addresses import first_address
from supercharger_lab.addresses import BACKUP, PREFERRED
from supercharger_lab.lessons import entries, prompt, tables
from supercharger_lab.lessons.arrivals import Arrivals
from supercharger_lab.lessons.bench import Bench
from supercharger_lab.lessons.by_hand import ByHand
from supercharger_lab.lessons.work import Finding, Work
from supercharger_lab.settings import Settings

_ENTRIES, _FAILOVER = "entries.txt", "failover.txt"
_BLOCKS = {
    "10.0.128.1": (tables.block("100.64.0.0", 1000), PREFERRED),
    "10.0.128.2": (tables.block("100.80.0.0", 1000), BACKUP),
    "10.0.128.3": (tables.block("100.96.0.0", 1000), PREFERRED),
}
"""For each virtual next hop: its prefixes, and their best peer."""


def start(work: Work, settings: Settings) -> None:
    lab = ByHand(settings, {p: hop for hop, (prefixes, _) in _BLOCKS.items() for p in prefixes})
    ends = [first_address(prefixes[i]) + 1 for prefixes, _ in _BLOCKS.values() for i in (0, -1)]
    arrivals = Arrivals(lab.network, ends)

    def load() -> None:
        """Mend peer_a's link, empty the switch, and write entries.txt."""
        lab.load(pipelines.load(), entries.read(work.file(_ENTRIES)))
        lab.network.mend(PREFERRED)

    def cut() -> None:
        """Cut peer_a's link."""
        lab.network.cut(PREFERRED)

    def failover() -> None:
        """Change the entries that failover.txt names."""
        lab.modify(entries.read(work.file(_FAILOVER)))

    load()
    prompt.stay_up(work, lab.network, arrivals.probe, lab.drops, load, cut, failover)


def check(work: Work) -> list[Finding]:
    bench = Bench(pipelines.load())

    def astray(*, failed: bool) -> list[str]:
        return [
            f"by {hop}: {fate}, instead of {right.name}"
            for hop, (prefixes, best) in _BLOCKS.items()
            if (fate := bench.fate(hop, first_address(prefixes[0])))
            != (right := BACKUP if failed else best).name
        ]

    bench.insert(entries.read(work.file(_ENTRIES)))
    before = astray(failed=False)
    changes = entries.read(work.file(_FAILOVER))
    bench.modify(changes)
    tables_changed = [line.entry.table_id for line in changes]
    return [
        Finding("each virtual next hop leads to its best peer", before),
        Finding(f"after the failover, all lead to {BACKUP.name}", astray(failed=True)),
        Finding(
            "the failover is one write, to backup_group",
            []
            if tables_changed == ["backup_group"]
            else [f"it writes to: {', '.join(tables_changed) or 'nothing'}"],
        ),
    ]
