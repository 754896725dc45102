import re

import pytest

from supercharger.classify.classbench import read_rules, read_trace
from supercharger.errors import InputError
from supercharger.model.addresses import parse_prefix
from supercharger.model.five_tuple import Packet, Rule
from tests.cli.command import answer, refusal, supercharger

LINE = "@192.0.2.0/24 0.0.0.0/0 1024 : 65535 80 : 80 0x2f/0xFF"
RULE = Rule(parse_prefix("192.0.2.0/24"), 0, (1024, 65535), (80, 80), 47, 0xFF)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="rules"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "content",
    [
        LINE,
        LINE.replace(" ", "\t") + "\t0x0200/0x1200\t\n",
        LINE.upper(),
        LINE.lower(),
        f"\r\n\r\n{LINE}\r\n \r\n",
        LINE.replace(" : ", ":"),
        LINE.replace("2.0/24", "2.77/24"),
        f"# the web\n{LINE} # only\n",
        LINE.encode("utf-16"),
    ],
)
def test_a_rule_reads_the_same_however_it_is_saved(saved, content):
    assert read_rules(saved(content)).rules == (RULE,)


@pytest.mark.parametrize(
    ("good", "bad", "cause"),
    [
        ("/24", "/33", "bad prefix '192.0.2.0/33'"),
        ("192.0.2.0", "192.0.2.256", "bad prefix '192.0.2.256/24'"),
        ("192.0.2.0", "2001:db8::", "2001:db8::/24 is an IPv6 prefix"),
        ("80 : 80", "81 : 80", "the range of destination ports 81 : 80 is reversed"),
        ("65535", "65536", "the source port '65536' is not a number from 0 to 65535"),
        ("80 : 80", "80", "'80' is not a range of destination ports"),
        ("0x2f/0xFF", "tcp", "bad protocol 'tcp'"),
        ("0x2f", "0x100", "bad protocol '0x100/0xFF': the field has 8 bits"),
        (" 0x2f/0xFF", "", "is not a rule such as"),
        ("0xFF", "0xFF deny", "bad flags 'deny'"),
    ],
)
def test_a_bad_rule_is_named_with_its_line(saved, good, bad, cause):
    with pytest.raises(InputError, match=rf"rules: line 3: .*{re.escape(cause)}"):
        read_rules(saved(f"{LINE}\n\n{LINE.replace(good, bad)}\n"))


def test_a_file_without_rules_is_refused(saved):
    with pytest.raises(InputError, match="holds no rules"):
        read_rules(saved("\n"))


def test_a_published_file_with_tabs_and_flags(data):
    path = data / "classbench" / "fw3_1k"
    file = read_rules(path)
    assert len(file.rules) == path.read_text().count("@")
    assert file.flagged == len(file.rules) - path.read_text().count("0x0000/0x0000")


def test_a_trace_may_have_more_columns_and_dotted_addresses(saved):
    assert read_trace(saved("1\t2 3 4 5 6 x\r\n\r\n0.0.0.1 2 3 4 5")) == [Packet(1, 2, 3, 4, 5)] * 2


@pytest.mark.parametrize(
    "line", ["1 2 3 4", "1 2 3 4 256", "4294967296 2 3 4 5", "1 2 -3 4 5", LINE]
)
def test_a_bad_packet_is_named_with_its_line(saved, line):
    with pytest.raises(InputError, match="line 2: "):
        read_trace(saved(f"1 2 3 4 5\n{line}"))


def test_the_command(saved):
    files = saved(f"\n{LINE}"), saved("192.0.2.9 1 2000 80 47\n192.0.2.9 1 2000 80 6\n", "trace")
    assert supercharger("classify", *files).stdout == "1\n0\n"
    assert answer("classify", *files, "--algorithm", "linear") == {
        "rules": 1,
        "packets": 2,
        "memory_accesses": {"mean": 1, "max": 1},
        "memory_bytes": 20,
    }
    assert "grid-of-tries" in refusal("classify", *files, "--algorithm", "grid")
    assert "trace: line 1: " in refusal("classify", *reversed(files))
