"""Lesson 7: the student writes the ARP responder."""

from supercharger.model.addresses import (
    format_address,
    format_mac,
    parse_address,
    parse_mac,
    unpack_address,
)
from supercharger_lab.addresses import BACKUP, CONTROLLER, PREFERRED, ROUTER, VIRTUAL_NEXT_HOPS
from supercharger_lab.lessons import entries, p4_lab
from supercharger_lab.lessons.bench import Bench
from supercharger_lab.lessons.p4 import Piece
from supercharger_lab.lessons.p4_lab import TAG_A, TAG_B, expect
from supercharger_lab.lessons.work import Finding, Work
from supercharger_lab.prompt import frames
from supercharger_lab.settings import Settings

_HOP_A, _HOP_B, _UNUSED = "10.0.128.1", "10.0.128.2", "10.0.128.3"
_ENTRIES = f"""
arp_responder  router=1 target={_HOP_A}/32 -> answer_with tag={TAG_A}
arp_responder  router=1 target={_HOP_B}/32 -> answer_with tag={TAG_B}
arp_responder  router=1 target={VIRTUAL_NEXT_HOPS} -> in_pool
bridge         mac={PREFERRED.mac} -> forward port={PREFERRED.port}
"""
_DROPPED = "dropped as unused_virtual_next_hop"


def pieces(work: Work) -> list[Piece]:
    return [Piece(work.file("arp_responder.p4"), "stages/arp_responder.p4")]


def start(work: Work, settings: Settings) -> None:
    p4_lab.start(work, settings, pieces(work))


def check(work: Work) -> list[Finding]:
    return p4_lab.check(work, pieces(work), examine)


def _reply(bench: Bench, hop: str, tag: int, to: int = frames.BROADCAST) -> list[str]:
    """What is wrong with the answer, by RFC 826."""
    sent = bench.send(frames.arp_request(ROUTER, parse_address(hop), to))
    if not sent:
        return [f"no ARP reply for {hop}"]
    port, frame = sent[0]
    fields = {
        "the port": (port, ROUTER.port),
        "ethernet.dst": (frame[:6].hex(":"), ROUTER.mac),
        "ethernet.src": (frame[6:12].hex(":"), format_mac(tag)),
        "arp.operation": (int.from_bytes(frame[20:22]), frames.ARP_REPLY),
        "arp.sender_mac": (frame[22:28].hex(":"), format_mac(tag)),
        "arp.sender_ip": (format_address(unpack_address(frame[28:32])), hop),
        "arp.target_mac": (frame[32:38].hex(":"), ROUTER.mac),
        "arp.target_ip": (format_address(unpack_address(frame[38:42])), ROUTER.address),
    }
    return [
        f"for {hop}, {name} is {found}, instead of {right}"
        for name, (found, right) in fields.items()
        if found != right
    ]


def examine(bench: Bench) -> list[Finding]:
    bench.insert(entries.parse(_ENTRIES))
    peer = parse_mac(PREFERRED.mac)
    hop, address = parse_address(_HOP_A), parse_address("100.64.0.1")
    for_peer = frames.arp_request(ROUTER, parse_address(PREFERRED.address), peer)
    findings = [
        Finding(
            "a request for a virtual next hop is answered with its tag",
            _reply(bench, _HOP_A, TAG_A) + _reply(bench, _HOP_B, TAG_B),
        ),
        Finding("so is one that is sent to the tag", _reply(bench, _HOP_A, TAG_A, to=TAG_A)),
        expect(
            "a reply is dropped, and not answered",
            bench.outcome(frames.arp_request(ROUTER, hop, operation=frames.ARP_REPLY)),
            _DROPPED,
        ),
        expect(
            "a request for an unused address of the pool is dropped",
            bench.outcome(frames.arp_request(ROUTER, parse_address(_UNUSED))),
            _DROPPED,
        ),
        Finding(
            "a request for a real host passes unchanged",
            [] if bench.send(for_peer) == [(PREFERRED.port, for_peer)] else ["it does not"],
        ),
        expect(
            "another router gets no answer",
            bench.outcome(frames.arp_request(CONTROLLER, hop), CONTROLLER.port),
            "sent nowhere",
        ),
    ]
    bench.modify(entries.parse("backup_group group=11 -> use_next_hop next_hop=2"))
    after = bench.fate(_HOP_A, address)
    return [*findings, expect("after a failover the same tag leads to peer_b", after, BACKUP.name)]
