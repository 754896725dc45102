"""Lesson 6: the student writes the tables `tag` and `backup_group`, with their actions."""

from supercharger.model.addresses import parse_address
from supercharger_lab.addresses import BACKUP, CONTROLLER, PREFERRED, ROUTER
from supercharger_lab.lessons import entries, p4_lab
from supercharger_lab.lessons.bench import Bench
from supercharger_lab.lessons.p4 import Piece
from supercharger_lab.lessons.p4_lab import TAG_A, TAG_B, expect
from supercharger_lab.lessons.work import Finding, Work
from supercharger_lab.prompt import frames
from supercharger_lab.settings import Settings

_ORPHAN, _UNKNOWN = 0x5EC0_0000_0003, 0x5EC0_0000_0004


def pieces(work: Work) -> list[Piece]:
    return [Piece(work.file(name), f"stages/{name}") for name in ("tag.p4", "backup_group.p4")]


def start(work: Work, settings: Settings) -> None:
    p4_lab.start(work, settings, pieces(work))


def check(work: Work) -> list[Finding]:
    return p4_lab.check(work, pieces(work), examine)


def examine(bench: Bench) -> list[Finding]:
    def way(tag: int, port: int = ROUTER.port) -> str:
        return bench.outcome(frames.datagram(ROUTER, tag, parse_address("100.64.0.1"), 9), port)

    def write(text: str) -> None:
        bench.insert(entries.parse(text))

    write(f"tag router=1 tag={_ORPHAN} -> admit group=13")
    write(f"bridge mac={TAG_A} -> foreign_tag")
    findings = [
        expect("a tag of peer_a's group leads to peer_a", way(TAG_A), PREFERRED.name),
        expect("a tag of peer_b's group leads to peer_b", way(TAG_B), BACKUP.name),
        expect("a group with no entry is dropped", way(_ORPHAN), "dropped as unknown_group"),
        expect("a tag with no entry is left to `bridge`", way(_UNKNOWN), "dropped as unknown_tag"),
        expect(
            "another router cannot use the tag",
            way(TAG_A, CONTROLLER.port),
            "dropped as foreign_tag",
        ),
    ]
    bench.modify(entries.parse("backup_group group=11 -> use_next_hop next_hop=2"))
    return [*findings, expect("one write to backup_group fails over", way(TAG_A), BACKUP.name)]
