import gzip
import json
from pathlib import Path

import pytest

from supercharger.errors import InputError
from supercharger.model.addresses import format_prefix
from supercharger.rpki import files
from tests.cli.command import answer, refusal
from tests.sim.network import config_text

FROM_THE_CONFIG = """
[rpki]
file = "vrps.csv"
[[policy.import_rules]]
rpki = "valid"
action = "reject"
"""
HEADER = "ASN,IP Prefix,Max Length,Trust Anchor\n"
PLAIN = HEADER + "AS64510,192.0.2.0/24,25,ripe\nAS0,2001:db8::/32,48,arin\n"
ROAS = [
    {"asn": "AS64510", "prefix": "192.0.2.0/24", "maxLength": 25, "ta": "ripe"},
    {"asn": 0, "prefix": "2001:db8::/32", "maxLength": 48, "source": [{"type": "roa"}]},
]
SAVED = {
    "csv": PLAIN.encode(),
    "gzip": gzip.compress(PLAIN.encode()),
    "windows": PLAIN.replace("\n", "\r\n").encode("utf-16"),
    "spreadsheet": ("VRPs;;;\n\n" + PLAIN.replace(",", ";") + ";;;\n").encode("utf-8-sig"),
    "no header": PLAIN.removeprefix(HEADER).rstrip().encode(),
    "quoted, other columns": b'"URI","Max Length","ASN","IP Prefix"\n'
    b'"rsync://a/b,c.roa","25","AS64510","192.0.2.0/24"\n"","48","0","2001:DB8::/32"\n',
    "json": json.dumps({"metadata": {"roas": 2}, "roas": ROAS, "aspas": []}).encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_form_gives_the_same_vrps(tmp_path, form):
    (tmp_path / "vrps").write_bytes(SAVED[form])
    found = [(format_prefix(p), most, asn) for p, most, asn in files.read(tmp_path / "vrps")]
    assert found == [("192.0.2.0/24", 25, 64510), ("2001:db8::/32", 48, 0)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "has no VRPs"),
        (HEADER, "has no VRPs"),
        ('{"roas": []}', "has no VRPs"),
        (PLAIN + "AS1,192.0.", "line 4: .* is not a row"),
        (PLAIN + "AS1,192.0.2.0/24,2", "line 4: .* cannot have a max length of 2"),
        (PLAIN + "AS1,192.0.2.0/24,", "line 4: '' is not a length"),
        (PLAIN + "AS1,192.0.2.0/24,33,x", "line 4: .* max length of 33"),
        (PLAIN + "AS1,192.0.2.1/24,24,x", "line 4: .* bits set beyond its length"),
        (PLAIN + "AS4294967296,192.0.2.0/24,24,x", "line 4: .* not an AS number"),
        (json.dumps({"roas": ROAS})[:-9], "not valid JSON"),
        (json.dumps({"roas": [ROAS[0], {"asn": 1}]}), 'entry 2 of "roas"'),
        (json.dumps({"roas": [ROAS[0] | {"maxLength": True}]}), "entry 1 .* not a length"),
        (json.dumps(ROAS), 'no list of "roas"'),
        ("[" * 100_000, "nested too deeply"),
        ("<html>404</html>", "line 1"),
    ],
    ids=lambda value: value[-20:],
)
def test_an_empty_or_broken_file_is_refused(tmp_path, text, cause):
    (tmp_path / "vrps").write_text(text)
    with pytest.raises(InputError, match=f"vrps: .*{cause}"):
        files.read(tmp_path / "vrps")


def test_check_reads_the_configs_file(tmp_path):
    example = (Path(__file__).parents[2] / "examples" / "edge.toml").read_text()
    (tmp_path / "edge.toml").write_text(example + '[rpki]\nfile = "vrps.csv"\n')
    (tmp_path / "vrps.csv").write_text(HEADER)
    assert "vrps.csv: has no VRPs" in refusal("check", tmp_path / "edge.toml")


def test_replay_drops_invalid_routes(tmp_path):
    routes = [
        ("10.0.0.11", "192.0.2.0/24", "64500 64666"),
        ("10.0.0.12", "192.0.2.0/24", "64501 64502 64510"),
        ("10.0.0.11", "192.0.2.0/26", "64500 64510"),
        ("10.0.0.11", "192.0.2.128/25", "64500 {64510}"),
        ("10.0.0.11", "198.51.100.0/24", "64500 64666"),
    ]
    table, vrps, out = (tmp_path / name for name in ("table.txt", "vrps.csv", "out.csv"))
    line = "TABLE_DUMP2|1|B|{0}|{3}|{1}|{2}|IGP|{0}|0|0||NAG||\n"
    table.write_text("".join(line.format(*route, route[2][:5]) for route in routes))
    vrps.write_text(PLAIN)
    found = answer("replay", table, "--rpki", vrps, "--routes-out", out)
    assert (found["routes"], found["rejected"]) == (2, 3)
    assert out.read_text().split()[1:] == ["192.0.2.0/24,10.0.0.12,", "198.51.100.0/24,10.0.0.11,"]
    (config := tmp_path / "edge.toml").write_text(config_text("ab", extra=FROM_THE_CONFIG))
    assert answer("replay", table, "--config", config)["rejected"] == 1
    assert "table.txt: line 1" in refusal("replay", table, "--rpki", table)
