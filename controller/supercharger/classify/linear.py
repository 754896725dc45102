"""The reference: try each rule in turn."""

from collections.abc import Sequence

from supercharger.classify.base import PORTS_AND_PROTOCOL_BYTES, PREFIX_BYTES, Classifier, Match
from supercharger.model.addresses import Address, Prefix, first_address, last_address
from supercharger.model.five_tuple import Packet, Rule


def _ends(prefix: Prefix) -> tuple[Address, Address]:
    return first_address(prefix), last_address(prefix)


class Linear(Classifier):
    def __init__(self, rules: Sequence[Rule]) -> None:
        self._rules = [
            (*_ends(rule.src), *_ends(rule.dst), number, rule)
            for number, rule in enumerate(rules, 1)
        ]
        self.memory_bytes = len(rules) * (2 * PREFIX_BYTES + PORTS_AND_PROTOCOL_BYTES)

    def search(self, packet: Packet) -> Match:
        src, dst = packet.src, packet.dst
        for src_first, src_last, dst_first, dst_last, number, rule in self._rules:
            # Most rules fail on an address, which is tested here to save a call.
            if (
                src_first <= src <= src_last
                and dst_first <= dst <= dst_last
                and rule.matches(packet)
            ):
                return Match(number, number)
        return Match(0, len(self._rules))
