import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st

from supercharger.errors import InputError
from supercharger.flows.files import read_traffic
from supercharger.model.addresses import format_address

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
def test_no_traffic_is_a_warning(tmp_path, content):
    traffic, [warning] = read(tmp_path, content)
    assert traffic == {}
    assert "holds no IPv4 traffic" in warning


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (CLEAN + "192.0.2.300,5", "line 3: '192.0.2.300' is not an IP address"),
        ("192.0.2,5\n" + CLEAN, "line 1: '192.0.2' is not an IP address"),
        ("192.0.2.0/24,5", "line 1: '192.0.2.0/24' is not an IP address"),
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
        assert ": line " in str(error)
    else:
        assert all(size > 0 for size in traffic.values())
