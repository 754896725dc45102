import re
from pathlib import Path

import pytest

from supercharger.checks import preflight
from supercharger.core.exchange.tag_form import form_of
from supercharger.errors import InputError
from tests.sim.fabric import config_text, example, participant


@pytest.fixture
def check(tmp_path):
    def check(participants, extra=""):
        (path := tmp_path / "ix.toml").write_text(config_text(participants, extra))
        return preflight.load(path)[1]

    return check


@pytest.mark.parametrize(
    ("direction", "policy", "cause"),
    [
        ("outbound", {"to": "b", "dst_prot": 80}, "unknown key. Did you mean dst_port"),
        ("outbound", {"to": "z"}, "no participant is named 'z'"),
        ("outbound", {"to": "a"}, "a participant cannot send to itself"),
        ("outbound", {"to": "b", "dst_port": 70000}, "70000 is not a port"),
        ("outbound", {"to": "b", "protocol": "icmp", "dst_port": 1}, "only tcp and udp"),
        ("inbound", {"to_port": 2}, "a has no port 2"),
    ],
)
def test_a_bad_policy_is_refused_with_its_file_and_cookie(check, direction, policy, cause):
    place = rf"ix.toml: participant\[1\].{direction}\[1\]"
    with pytest.raises(InputError, match=rf"{place}\S*: cookie 7: {cause}"):
        check(example(a={direction: [policy | {"cookie": 7}]}))


def test_each_limit_is_named_with_the_excess(check):
    with pytest.raises(InputError, match="512 participants' ports are 3 more than the 509"):
        check([participant(f"p{port}", port) for port in range(512)])
    with pytest.raises(InputError, match="1002 policies are 2 more than the 1000"):
        check(example(a={"outbound": [{"to": "b"}] * 1002}))
    wide = {"to": "b", "src_port": "1-65534", "dst_port": "1-65534"}
    with pytest.raises(InputError, match=r"18000 entries are \d+ more than .* outbound_policy"):
        check(example(a={"outbound": [wide] * 20}))
    with pytest.raises(InputError, match=r"take 60 bits .* 14 more than the 46"):
        check(example(), '[exchange]\ntag_form = "mac"')


def test_participants_share_no_port_and_no_config_with_routers(check):
    with pytest.raises(InputError, match=r"participant\[4\].ports\[1\].port: port 1 is already"):
        check([*example(), participant("d", 1)])
    with pytest.raises(InputError, match=r"router: a config with \[\[participant\]\] sections"):
        check(example(), '[[router]]\nname = "edge"')


def test_a_policy_that_can_never_apply_gets_a_warning(check):
    assert check(example()) == []
    (warning,) = check(example(c={"announce_to": ["b"]}))
    assert warning.endswith("a has a policy towards c, which announces nothing to it.")


def test_the_example_is_valid_and_so_is_the_documented_split(tmp_path):
    root = Path(__file__).parents[2]
    (split,) = re.findall(r"```toml\n(.*?)```", (root / "docs" / "exchange.md").read_text(), re.S)
    (path := tmp_path / "ix.toml").write_text(
        (root / "examples" / "exchange.toml").read_text() + split
    )
    config, warnings = preflight.load(path)
    assert (form_of(config).links.bits, warnings) == (46, [])
