"""What Supercharger sends to its switch, measured on the real engine."""

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from supercharger.errors import InputError
from supercharger.model import format_address, parse_address
from supercharger.replay import Options, Replay

PREFIXES = 1_000

_FIRST_PEER = parse_address("192.0.2.1")
_FIRST_PREFIX = parse_address("16.0.0.0")
_FIRST_AS = 64512
_TRANSIT_AS = 64496
_ORIGIN_AS = 64497


def measure(files: Sequence[Path], warn: Callable[[str], None]) -> dict[str, int]:
    """Load recorded BGP, and fail the peer whose loss costs the most writes."""
    run = Replay(Options(), warn)
    run.play(files)
    peers = [peer.address for peer in run.engine.neighbours.values() if not peer.is_router]
    if not peers:
        raise InputError(f"{', '.join(map(str, files))}: no peer sent an IPv4 route")
    summary = run.summary()
    entries = sum(map(len, run.switch.values()))
    worst = max(peers, key=lambda peer: len(run.engine.failover_plan(peer)))
    return {
        "peers": summary["peers"],
        "prefixes": summary["prefixes"],
        "switch_entries": entries,
        # This one follows from the pipeline, in which no IP packet is sent to the controller.
        "messages_per_flow": 0,
        "writes_per_failure": run.fail_peer(worst),
    }


def measure_generated(
    peers: int, warn: Callable[[str], None], prefixes: int = PREFIXES
) -> dict[str, int]:
    """The same on the dearest table for so many peers: each is somewhere each other's backup."""
    pairs = [(best, backup) for best in range(peers) for backup in range(peers) if best != backup]
    lines = []
    for number in range(prefixes):
        prefix = f"{format_address(_FIRST_PREFIX + (number << 8))}/24"
        best, backup = pairs[number % len(pairs)]
        for peer, rest in ((best, _ORIGIN_AS), (backup, f"{_TRANSIT_AS} {_ORIGIN_AS}")):
            address, asn = format_address(_FIRST_PEER + peer), _FIRST_AS + peer
            route = f"{prefix}|{asn} {rest}|IGP|{address}|0|0||NAG||"
            lines.append(f"TABLE_DUMP2|1|B|{address}|{asn}|{route}\n")
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "table.txt")
        table.write_text("".join(lines))
        return measure([table], warn)
