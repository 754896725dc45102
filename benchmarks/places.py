"""Where the benchmarks find the public data, and where they leave their results."""

from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
DATA = CHECKOUT.parent / "shared" / "data"
REAL_TABLE = DATA / "bgp" / "rib-2010-two-full-peers.txt.gz"
PREFIX_LIST = DATA / "bgp" / "prefixes-1m.txt.gz"
