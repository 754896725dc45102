"""Lesson 8: the student keeps each next hop's level in a register, and fails over by it."""

import struct
from dataclasses import replace

from supercharger.config.echo import Echo
from supercharger.model.addresses import parse_address
from supercharger_lab.addresses import BACKUP, PREFERRED, ROUTER
from supercharger_lab.infra.switches import CPU_PORT
from supercharger_lab.lessons import entries, p4_lab
from supercharger_lab.lessons.bench import Bench
from supercharger_lab.lessons.p4 import Piece
from supercharger_lab.lessons.p4_lab import TAG_A, TAG_B, expect
from supercharger_lab.lessons.work import Finding, Work
from supercharger_lab.prompt import frames
from supercharger_lab.settings import Settings

_ECHO = Echo(interval_ms=40, multiplier=4)
_A, _B = 1, 2
"""The peers' numbers as next hops."""
# As in p4src/types_echo.p4.
_TICK, _READ, _ORDER_PORT, _COUNTED, _DEAD = 0, 2, 511, 0xFFFF, 255
_FRESH = 251
_ENTRIES = f"""
fallback     group=11 -> fall_back_on best={_A} second={_B}
fallback     group=12 -> fall_back_on best={_B} second={_A}
echo         next_hop={_A} -> ipv4_echo port=3 queue=0 vlan=0 mac={PREFERRED.mac} own_mac=2 \
             token=7 checksum=0 src=10.0.0.2 dst=10.0.0.1 header_checksum=0
echo_return  port=3 token=7 ttl=255 kind={_COUNTED} -> returned next_hop={_A} level={_FRESH}
"""


def pieces(work: Work) -> list[Piece]:
    return [
        Piece(work.file("levels.p4"), "targets/bmv2.p4", "register<level_t>"),
        Piece(work.file("failover.p4"), "stages/failover.p4", "control Failover"),
    ]


def start(work: Work, settings: Settings) -> None:
    p4_lab.start(work, replace(settings, echo=_ECHO), pieces(work))


def check(work: Work) -> list[Finding]:
    return p4_lab.check(work, pieces(work), examine)


def examine(bench: Bench) -> list[Finding]:
    def order(next_hop: int, kind: int, level: int = 0) -> list[tuple[int, bytes]]:
        return bench.send(
            struct.pack("!HBHBBI", _ORDER_PORT, 0, next_hop, kind, level, 0), CPU_PORT
        )

    def level(next_hop: int) -> int | None:
        return next((report[5] for _, report in order(next_hop, _READ)), None)

    def way(tag: int) -> str:
        return bench.outcome(frames.datagram(ROUTER, tag, parse_address("100.64.0.1"), 9))

    bench.insert(entries.parse(_ENTRIES))
    for next_hop in _A, _B:
        order(next_hop, _READ, _FRESH)
    findings = [expect("a level that is reset stays so", level(_A), _FRESH)]
    echoes = order(_A, _TICK)
    findings.append(expect("it rises by one when an echo leaves", level(_A), _FRESH + 1))
    findings.append(expect("traffic takes a live next hop", way(TAG_A), PREFERRED.name))
    findings.append(expect("traffic changes no level", level(_A), _FRESH + 1))
    for port, echo in echoes:
        bench.send(echo, port)
    findings.append(expect("it is reset when the echo returns", level(_A), _FRESH))
    for _ in range(10):
        order(_A, _TICK)
    findings += [
        expect("without answers it rises to DEAD, and stays there", level(_A), _DEAD),
        expect("another next hop keeps its level", level(_B), _FRESH),
        expect("a next hop that is not armed keeps its traffic", way(TAG_A), PREFERRED.name),
    ]
    bench.insert(entries.parse(f"armed next_hop={_A} -> arm\narmed next_hop={_B} -> arm"))
    findings.append(
        expect("a dead one's traffic takes the group's second", way(TAG_A), BACKUP.name)
    )
    # As a reroute would choose it.
    bench.modify(entries.parse(f"backup_group group=12 -> use_next_hop next_hop={_A}"))
    findings.append(expect("or the group's best, if that is another", way(TAG_B), BACKUP.name))
    order(_B, _READ, _DEAD)
    return [*findings, expect("if all are dead, it keeps its choice", way(TAG_A), PREFERRED.name)]
