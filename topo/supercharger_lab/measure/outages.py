"""Turns the times at which probes arrive into outages."""

from collections.abc import Sequence
from dataclasses import dataclass, field

_MOST_OVERTAKEN = 200


@dataclass(slots=True)
class Arrivals:
    """One flow at the sink, since a measurement began. Times are nanoseconds."""

    last: int
    """The last arrival. It starts as the start, so that silence from then on is a gap too."""
    via: str | None = None
    packets: int = 0
    longest_gap: int = 0
    gap_start: int = 0
    highest: int | None = None
    """The highest sequence number so far."""
    missing: set[int] = field(default_factory=set)
    """Numbers below it that may yet come."""
    lost: int = 0
    duplicates: int = 0

    def number(self, sequence: int) -> None:
        """Note a packet's sequence number. One that is only late is neither lost nor doubled."""
        if self.highest is None or sequence > self.highest:
            skipped = range(sequence if self.highest is None else self.highest + 1, sequence)
            self.lost += len(skipped)
            self.missing.update(skipped[-_MOST_OVERTAKEN:])
            self.highest = sequence
        elif sequence in self.missing:
            self.missing.remove(sequence)
            self.lost -= 1
        else:
            self.duplicates += 1

    def add(self, time: int, via: str) -> None:
        self.packets += 1
        # Two cores can hand the sink packets a little out of order.
        if time >= self.last:
            if time - self.last > self.longest_gap:
                self.longest_gap, self.gap_start = time - self.last, self.last
            self.last, self.via = time, via


@dataclass(frozen=True)
class Sample:
    """All flows from the start of a measurement until `end`."""

    end: int
    flows: Sequence[Arrivals]
    sender_gap: int
    """The longest time that the sender itself left between two packets of a flow."""
    sink_drops: int
    """Packets that reached the sink while its socket was full."""

    def packets(self) -> dict[str, int]:
        """A packet is known to be lost once a later one of its flow has come."""
        return {
            "received": sum(flow.packets for flow in self.flows),
            "lost": sum(flow.lost for flow in self.flows),
            "duplicates": sum(flow.duplicates for flow in self.flows),
        }

    def arriving(self, via: str, within: int) -> list[bool]:
        """For each flow, whether its last packet is that recent and came by that peer."""
        return [flow.via == via and self.end - flow.last <= within for flow in self.flows]


@dataclass(frozen=True)
class Outage:
    """A flow's longest gap. If the flow never came back, that lasts until the measurement ends."""

    ms: float
    start_ms: float
    """From the failure."""
    recovered: bool


def outages(sample: Sample, failure: int, via: str, within: int) -> list[Outage]:
    """A flow has recovered if it is `arriving` by `via` when the sample ends."""
    result = []
    for flow, recovered in zip(sample.flows, sample.arriving(via, within), strict=True):
        gap, start = max((flow.longest_gap, flow.gap_start), (sample.end - flow.last, flow.last))
        result.append(Outage(gap / 1e6, (start - failure) / 1e6, recovered))
    return result
