from pathlib import Path

import pytest

from supercharger import config
from supercharger.checks import preflight
from supercharger.errors import InputError
from tests.cli.command import answer, refusal

EXAMPLE = Path(__file__).parents[2] / "examples" / "edge.toml"
TEXT = EXAMPLE.read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("local_pref", "local_perf", "peer[1].local_perf: unknown key. Did you mean local_pref?"),
        ("multiplier", "zzz", "peer[1].bfd.zzz: unknown key. The keys here: interval_ms, mul"),
        ("[controller]", "[controler]", "controler: unknown key. Did you mean controller?"),
        ("10.0.0.12", "10.0.0.312", "peer[2].address: '10.0.0.312' is not an IP address"),
        ('"10.0.0.12"', "12", "peer[2].address: 12 must be text in quotes"),
        ("10.0.0.12", "2001:db8::1", "peer[2].address: 2001:db8::1 is an IPv6 address"),
        ("10.0.0.12", "10.0.0.11", "peer[2].address: 10.0.0.11 is already peer[1].address"),
        ("10.0.0.12", "10.0.0.2", "is already controller.address"),
        ("10.0.0.12", "10.9.0.12", "peer[2].address: 10.9.0.12 is outside the subnet"),
        ("10.0.0.12", "10.0.129.12", "virtual_next_hops: 10.0.128.0/21 contains 10.0.129.12"),
        ("10.0.128.0/21", "10.1.0.0/23", "virtual_next_hops: 10.1.0.0/23 is outside the subnet"),
        ("10.0.128.0/21", "10.0.0.0/15", "virtual_next_hops: 10.0.0.0/15 is outside the subnet"),
        ("64501", "4294967296", "peer[2].asn: 4294967296 is not an AS number"),
        ("64501", "0", "peer[2].asn: 0 is not an AS number"),
        ("64501", "true", "peer[2].asn: must be an integer, not True"),
        ("asn = 64501", "", "peer[2].asn: is missing"),
        ("asn = 64501", "asn = 64501\nport = 1", "peer[2].port: port 1 belongs to the router"),
        ("asn = 64501", 'asn = 64501\nexport = "mine"', "peer[2].export: 'mine' must be"),
        ("asn = 64501", 'asn = 64501\naddress6 = "2001:db8::3"', "has no IPv6 pool"),
        ("asn = 64501", 'asn = 64501\nmac = "01:00:5e:00:00:01"', "not a unicast MAC"),
        ("transit-b", "transit-a", "peer[2].name: 'transit-a' is already peer[1].name"),
        ("transit-b", "two\\nlines", "peer[2].name: 'two\\nlines' is not a name"),
        ("[[router]]", "[router]", "router: write this section as [[router]]"),
        ("127.0.0.1:9559", "127.0.0.1", "switch[1].grpc: '127.0.0.1' is not a host and port"),
        ("port = 1", "port = 255", "port 255 is the CPU port"),
        ("port = 1", "port = ", "line 14"),
        ("port = 1", "port =\xa01", "Line 14 has a no-break space"),
    ],
)
def test_a_wrong_config_is_refused_with_the_place_and_the_cause(tmp_path, old, new, message):
    path = tmp_path / "edge.toml"
    path.write_text(TEXT.replace(old, new))
    with pytest.raises(InputError) as raised:
        preflight.load(path)
    assert str(raised.value).startswith(f"{path}: ")
    assert message in str(raised.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_from_windows_reads_the_same(tmp_path, encoding):
    path = tmp_path / "edge.toml"
    path.write_bytes(TEXT.replace("\n", "\r\n\r\n").encode(encoding))
    assert config.load(path) == config.load(EXAMPLE)


def test_check_accepts_the_example():
    assert answer("check", EXAMPLE)["peers"] == 2


@pytest.mark.parametrize("command", ["check", "run"])
def test_a_missing_config_exits_with_2(tmp_path, command):
    assert "nowhere.toml" in refusal(command, tmp_path / "nowhere.toml")
