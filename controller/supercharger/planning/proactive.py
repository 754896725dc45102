"""What Supercharger sends to its switch, measured on the real engine."""

from collections.abc import Callable, Sequence
from pathlib import Path

from supercharger.bgp import recordings
from supercharger.bgp.recordings import Record
from supercharger.errors import InputError
from supercharger.model.addresses import make_prefix, parse_address
from supercharger.model.events import Update
from supercharger.model.routes import Attributes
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
    # `play` would suggest flags of `replay`, which the planners do not take.
    run.play_records(run.read(file, warn) for file in recordings.files_in(files, warn))
    if not run.engine.role.peers:
        raise InputError(f"{', '.join(map(str, files))}: no peer sent an IPv4 route")
    return _figures(run)


def _figures(run: Replay) -> dict[str, int]:
    summary = run.summary()
    entries = sum(map(len, run.switch.values()))
    worst = max(run.engine.role.peers, key=lambda peer: len(run.engine.failover_plan(peer)))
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
    records: list[Record] = []
    for number in range(prefixes):
        prefix = make_prefix(_FIRST_PREFIX + (number << 8), 24)
        best, backup = pairs[number % len(pairs)]
        for peer, rest in (best, [_ORIGIN_AS]), (backup, [_TRANSIT_AS, _ORIGIN_AS]):
            address, asn = _FIRST_PEER + peer, _FIRST_AS + peer
            update = Update(address, Attributes(address, (asn, *rest)), (prefix,))
            records.append((1, asn, True, update))
    run = Replay(Options(), warn)
    run.play_records([records])
    return _figures(run)
