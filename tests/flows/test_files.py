import gzip
import subprocess
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import ICMP, IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

from supercharger.errors import InputError
from supercharger.flows.files import read_totals, read_traffic
from supercharger.model.addresses import Family, format_address, parse_address, parse_prefix
from tests.needs import needs_program

MAC = "00:00:5e:00:53:01"
EXPECTED = {"192.0.2.7": 9583, "198.51.100.9": 1_200_000}
CLEAN = "192.0.2.7,9583\n198.51.100.9,1200000\n"
NFDUMP = """\
     Dst IP Addr    Bytes
       192.0.2.7,    9583
    198.51.100.9,   1.2 M
Summary: total flows: 29, total bytes: 1.2 M, total packets: 31000, avg bps: 625725
Time window: 2016-07-21 13:51:52 - 2016-07-21 13:52:43
Total flows processed: 29, passed: 29, Blocks skipped: 0, Bytes read: 3684
Sys: 0.0000s User: 0.0024s Wall: 0.0021s flows/second: 13576.8 Runtime: 0.0022s
"""
NFDUMP_STATISTICS = """\
ts,te,td,pr,val,fl,flP,pkt,pktP,byt,bytP,pps,bps,bpp
2016-07-21 13:51:52,2016-07-21 13:52:43,51.000,any,198.51.100.9,28,96.6,900,96.8,1200000,99,5,3,82
2016-07-21 13:52:34,2016-07-21 13:52:34,0.000,any,192.0.2.7,1,3.4,10,3.2,9583,1,0,0,958

Summary
flows,bytes,packets,avg_bps,avg_pps,avg_bpp
29,1209583,910,625725,607,128
"""


def read(folder, content):
    path, warnings = folder / "traffic.csv", []
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    traffic = read_traffic(path, warnings.append)
    return {format_address(address): size for address, size in traffic.items()}, warnings


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        NFDUMP,
        NFDUMP_STATISTICS,
        NFDUMP.replace(",", " "),
        "\x1b[1m" + NFDUMP.replace(",", " ").replace(" ", "\xa0").replace("\n", "\x1b[0m\n"),
        NFDUMP + "     Dst IP Addr    Bytes\nNo matching flows\n",
        "ip,bytes\n" + CLEAN,
        "Traffic of May\n\nZiel,Menge\n" + CLEAN + "Total,1209583\n",
        "bytes;ip\n9583;192.0.2.7\n1,2 M;198.51.100.9\n;\n",
        ",ip,bytes\n0,192.0.2.7,9583.0\n1,198.51.100.9,1.2E+06",
        "SRC_IP,DST_IP,BYTES\n,192.0.2.7,9583\n203.0.113.1,198.51.100.9,1200000\n",
        '"192.0.2.7", "9,583"\r\n"198.51.100.9","1,200,000"\r\n',
        "192.0.2.7\t9 583\n198.51.100.9\t1.200.000\n",
        "# by hand\n192.0.2.7 9000\n192.0.2.7 583\n198.51.100.9 1200k\n203.0.113.1 0\n",
        "::192.0.2.7,9583\n::ffff:198.51.100.9,1200000\n",
        CLEAN.encode("utf-16"),
        gzip.compress(CLEAN.encode("utf-8-sig"), mtime=0),
    ],
)
def test_every_spelling_gives_the_same_traffic(tmp_path, content):
    assert read(tmp_path, content) == (EXPECTED, [])


def test_ipv6_lines_are_skipped_aloud(tmp_path):
    traffic, [warning] = read(tmp_path, "2001:db8::1,5\n2001:db..f9fc::3, 2756\n" + CLEAN)
    assert traffic == EXPECTED
    assert warning.endswith("traffic.csv: skipped 2 IPv6 lines")


@pytest.mark.parametrize("content", ["", "ip,bytes\n", "Dst IP Addr Bytes\nNo matching flows\n"])
def test_no_traffic_is_an_error(tmp_path, content):
    with pytest.raises(InputError, match="holds no IPv4 traffic"):
        read(tmp_path, content)


def test_a_prefixs_bytes_go_where_no_longer_prefix_or_route_leads(tmp_path):
    text = "prefix,bytes\n20.0.0.0/8,1\n20.0.0.0/16,2\n20.1.0.0/24,3\n9.0.0.7/0,4\n"
    assert read(tmp_path, text)[0] == {"20.1.1.0": 1, "20.0.0.0": 2, "20.1.0.0": 3, "9.0.0.7": 4}
    placed = read_totals(tmp_path / "traffic.csv", print).placed([parse_prefix("20.0.0.0/17")])
    assert placed[parse_address("20.0.128.0")] == 2


@pytest.fixture(scope="module")
def nfdump(tmp_path_factory):
    """Runs the real one on flows that it has made from packets."""
    needs_program("nfdump")
    folder, head = tmp_path_factory.mktemp("nfdump"), Ether(src=MAC, dst=MAC)
    large = bytes(head / IP(src="203.0.113.1", dst="198.51.100.9") / UDP(dport=9) / bytes(1172))
    ping = bytes(head / IP(src="203.0.113.1", dst="192.0.2.7") / ICMP() / bytes(72))
    six = bytes(head / IPv6(src="2001:db8::1", dst="2001:db8:1:2:3:4:5:6") / UDP(dport=9))
    wrpcap(str(folder / "in.pcap"), [*[large] * 1000, ping, six], linktype=1)
    (folder / "flows").mkdir()
    run = partial(subprocess.run, cwd=folder, capture_output=True, check=True, timeout=60)
    run(["nfpcapd", "-r", "in.pcap", "-w", "flows"])
    return lambda flags: run(["nfdump", "-R", "flows", *flags.split()]).stdout


@pytest.mark.parametrize(
    "flags",
    [
        *("", "-q", "-6", "-a", "-b", "-N", "-a -q -o line", "-a -q -o long", "-A dstnet"),
        *("-o line", "-o long", "-a -o extended", "-o csv", "-o json", "-A dstip", "-s dstip"),
        *("-A srcip,dstip", "-s dstip:p/bytes", "-s record/bytes", "-s dstip -o csv"),
        "-a -o fmt:%sa,%da,%pkt,%byt",
    ],
)
def test_nfdumps_own_outputs(tmp_path, nfdump, flags):
    assert read(tmp_path, nfdump(flags))[0] == {"192.0.2.7": 100, "198.51.100.9": 1_200_000}


@pytest.mark.parametrize(
    "flags", ["-6", "-6 -q", "-6 -A dstip", "-6 -s dstip", "-o csv", "-o json"]
)
def test_nfdumps_ipv6_lines(tmp_path, nfdump, flags):
    (path := tmp_path / "traffic").write_bytes(nfdump(flags))
    traffic = read_traffic(path, lambda _: None, [Family.IPV6])
    assert list(map(format_address, traffic)) == ["2001:db8:1:2:3:4:5:6"]


def test_a_shortened_ipv6_address_names_nfdumps_flag(tmp_path):
    (path := tmp_path / "traffic").write_text("2001:db8::1 1,200\n2001:db..f9fc::3, 2756\n")
    warnings = []
    assert list(read_traffic(path, warnings.append, list(Family)).values()) == [1200]
    assert warnings == [f"{path}: skipped 1 IPv6 line that nfdump has shortened: give it -6"]


@pytest.mark.parametrize("flags", ["-A srcip", "-s srcip", "-s ip", "-a -o fmt:%da,%pkt"])
def test_nfdumps_other_figures_are_refused(tmp_path, nfdump, flags):
    with pytest.raises(InputError, match="the header names"):
        read(tmp_path, nfdump(flags))


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (CLEAN + "192.0.2.300,5", "line 3: '192.0.2.300' is not an IP address"),
        ("192.0.2,5\n" + CLEAN, "line 1: '192.0.2' is not an IP address"),
        ("192.0.2.0/33,5", "line 1: /33 is not a prefix length"),
        ("Source IP;Bytes\n" + CLEAN, "line 1: the header names sources"),
        ("dst_ip,packets\n" + CLEAN, "line 1: the header names packets"),
        pytest.param("1" * 20_000, "line 1: is longer than the limit of 4,096", id="long"),
        ("192.0.2.7,-5", "line 1: '-5' is not a number of bytes"),
        ("192.0.2.7,NaN", "line 1: 'NaN' is not a number of bytes"),
        ("192.0.2.7;9.583", "line 1: '9.583' may have a decimal point or a thousands"),
        ("192.0.2.7,9,583", "line 1: 3 columns where 2 are expected"),
        (CLEAN + "192.0.2.7", "line 3: '192.0.2.7' lacks a column"),
        ("[controller]\nasn = 64496\n", r"line 1: '\[controller\]' is not traffic"),
    ],
)
def test_a_bad_line_is_named(tmp_path, content, complaint):
    with pytest.raises(InputError, match=f"traffic.csv: {complaint}"):
        read(tmp_path, content)


PIECES = ["192.0.2.7", "::", "ip", "bytes", "95", "000", "E99", "Summary", *",;|\t .\"'\nM-٣"]


@given(st.lists(st.sampled_from(PIECES), max_size=20).map("".join))
def test_any_text_is_read_or_refused_by_line(tmp_path, text):
    try:
        traffic, _ = read(tmp_path, text)
    except InputError as error:
        assert ": line " in str(error) or "holds no" in str(error)
    else:
        assert all(size > 0 for size in traffic.values())
