import subprocess
from collections import Counter
from pathlib import Path

import pytest

from supercharger.errors import InputError
from tests.bgp.recordings.flat import flatten
from tests.needs import needs_program

# As bgpdump counts them, but for the VPN routes, which it does not print.
COUNTS = {
    "mrt/bgp4mp_et.first100": {"route": 6414},
    "mrt/bird-mrtdump_bgp": {"route": 12, "down": 1},
    "mrt/bird-mrtdump_rib": {"route": 18},
    "mrt/openbgpd_bgp": {"route": 33, "ipv6": 60, "ipv4_vpn": 6, "down": 2},
    "mrt/openbgpd_rib_table": {"route": 11, "ipv6": 20},
    "mrt/quagga_bgp": {"route": 6, "ipv6": 12, "ipv4_vpn": 16, "down": 2},
    "mrt/quagga_rib": {"route": 3, "ipv6": 6},
    "bgp/rib-2000-seven-peers.mrt.gz": {"route": 452_018},
    "bgp/rib-2010-two-full-peers.txt.gz": {"route": 641_957},
    "bgp/rib-2014-35-peers-truncated.mrt.bz2": {"route": 270_005},
    "bgp/rib6-2015-truncated.mrt.bz2": {"ipv6": 149_578},
    "bgp/updates-2017-leak-withdrawn.txt.gz": {"route": 233342, "withdrawn": 99316},
    "bgp/updates-2024-ordinary.mrt.bz2": {"route": 257_237, "withdrawn": 23_018},
}


@pytest.mark.parametrize("name", COUNTS)
def test_counts(data, name):
    warnings = []
    assert Counter(item[0] for item in flatten(data / name, warnings.append)) == COUNTS[name]
    assert len(warnings) == ("truncated" in name)


@pytest.mark.parametrize("name", [name for name in COUNTS if name.startswith("mrt/")])
def test_mrt_gives_the_same_as_bgpdumps_text_from_a_pipe(data, name):
    needs_program("bgpdump")
    with subprocess.Popen(["bgpdump", "-m", data / name], stdout=subprocess.PIPE) as bgpdump:
        text = list(flatten(Path(f"/dev/fd/{bgpdump.stdout.fileno()}"), pytest.fail))
    assert [item for item in flatten(data / name, pytest.fail) if item[0] != "ipv4_vpn"] == text


def test_a_list_of_prefixes_is_no_table(data):
    with pytest.raises(InputError, match=r"line 1: '1\.0\.0\.0/24' is not a line of"):
        list(flatten(data / "bgp/prefixes-1m.txt.gz", pytest.fail))
