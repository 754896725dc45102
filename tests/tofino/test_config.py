"""What is refused before any connection, and how the device config is packed."""

import json

import pytest

from supercharger.checks import preflight
from supercharger.config.tofino import Tofino
from supercharger.errors import InputError, RunError
from supercharger.pipelines import build_tofino, tofino
from tests.sim.network import config_text
from tests.tofino.bench import on_tofino
from tests.tofino.stratum import BfPipelineConfig

EXCHANGE = config_text("").partition("[[router]]")[0] + "".join(
    f'[[participant]]\nname = "p{n}"\nasn = {64500 + n}\n'
    f'ports = [{{ address = "10.0.0.1{n}", mac = "00:00:5e:00:53:0{n}", port = {n} }}]\n'
    for n in (1, 2)
)
LONG_ACL = "".join(
    f'[[acl]]\naction = "deny"\ndst = "10.{n}.0.0/16"\nprotocol = "tcp"\n'
    'src_port = "1-65534"\ndst_port = "1-65534"\n'
    for n in (1, 2, 3)
)


@pytest.fixture
def check(tmp_path, build):
    def load(text, built=True):
        if built and "tofino.build" not in text:
            text = text.replace("[[switch]]", '[[switch]]\ntofino.build = "build"')
        (tmp_path / "edge.toml").write_text(text)
        return preflight.load(tmp_path / "edge.toml")[1]

    return load


def test_each_profile_takes_its_own_kind_of_config(check, build):
    assert check(on_tofino(config_text(), build="build")) == []
    assert check(on_tofino(EXCHANGE, profile="exchange")) == []


def test_without_a_build_a_config_is_checked_against_the_shipped_p4info(check):
    assert check(on_tofino(config_text()), built=False) == []
    with pytest.raises(InputError, match="this needs the table direct"):
        check(on_tofino(EXCHANGE), built=False)


def test_attaching_needs_only_the_p4info(check, build):
    (build / "router" / tofino.BINARY).unlink()
    assert check(on_tofino(config_text(), load=False)) == []


def test_a_full_table_and_unlisted_ports_get_a_warning(check):
    text = config_text(router="fib_size = 100").replace("[[switch]]", '[[switch]]\ntarget="tofino"')
    small, ports = check(text)
    assert "name a miss_switch" in small and "lists no ports" in ports


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (on_tofino(EXCHANGE), 'table direct, which .* lacks with tofino.profile = "router"'),
        (
            on_tofino(config_text(router="fib_size = 100"), profile="exchange"),
            r"router\[1\].fib_size: this needs the table miss_path",
        ),
        (
            on_tofino(
                config_text(
                    controller='virtual_next_hops = "10.0.128.0/18"',
                    router="max_virtual_next_hops = 9000",
                )
            ),
            "max_virtual_next_hops: this needs 9000 entries in the table tag",
        ),
        (on_tofino(config_text(extra=LONG_ACL)), "acl: the list is too long"),
        (on_tofino(config_text(a="port = 100")), r"peer\[1\].port: 100 is not a device port"),
        (on_tofino(config_text(a="port = 320")), "320 is not a device port"),
        (on_tofino(config_text(a="port = 260"), cpu_port=192), "a Tofino with 2 pipes"),
        (on_tofino(config_text(), cpu_port=255), "tofino.cpu_port: must be 192 or 320"),
        (on_tofino(config_text(), switch="device_id = 0"), "Stratum has no device 0"),
        (on_tofino(config_text(extra="[cache]\ncounters = true")), "cache.counters: Stratum"),
        (on_tofino(config_text(), cpu_port=192).replace('"tofino"', '"bmv2"'), "are for target"),
    ],
    ids=lambda value: value[:30] if len(value) < 200 else "",
)
def test_a_config_that_does_not_fit_is_refused_by_name(check, text, words):
    with pytest.raises(InputError, match=words):
        check(text)


@pytest.mark.parametrize("name", [tofino.P4INFO, tofino.BFRT, tofino.CONTEXT, tofino.BINARY])
@pytest.mark.parametrize("damage", ["missing", "empty"])
def test_a_missing_artifact_is_refused_by_name(check, build, name, damage):
    path = build / "router" / name
    path.unlink() if damage == "missing" else path.write_bytes(b"")
    with pytest.raises(InputError, match=rf"switch\[1\].tofino.build: .*/{name}"):
        check(on_tofino(config_text(), build=build))


@pytest.mark.parametrize("name", [tofino.P4INFO, tofino.BFRT, tofino.CONTEXT])
def test_half_a_file_is_refused_and_windows_line_ends_are_not(check, build, name):
    path = build / "router" / name
    content = path.read_bytes()
    path.write_bytes(b"\xef\xbb\xbf" + content.replace(b"\n", b"\r\n"))
    assert check(on_tofino(config_text(), build=build)) == []
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(InputError, match=name):
        check(on_tofino(config_text(), build=build))


def test_a_build_of_another_release_is_refused(check, build):
    path = build / "router" / tofino.P4INFO
    path.write_text(path.read_text().replace("use_next_hop", "use_hop"))
    with pytest.raises(InputError, match=r"action backup_group\.use_next_hop is missing"):
        check(on_tofino(config_text(), build=build))


@pytest.mark.parametrize("name", [tofino.BFRT, tofino.CONTEXT])
def test_an_artifact_of_the_other_profile_is_refused(check, build, name):
    (build / "exchange" / name).replace(build / "router" / name)
    with pytest.raises(InputError, match=rf"{name} is of another build .*\.learning"):
        check(on_tofino(config_text(), build=build))


def test_stratums_device_config(build):
    packed = tofino.load(Tofino(build=str(build), cpu_port=192)).device_config
    config = BfPipelineConfig.FromString(packed)
    (profile,) = config.profiles
    assert (config.p4_name, profile.profile_name) == ("supercharger", "pipe")
    for name, content in (tofino.BFRT, config.bfruntime_info), (tofino.CONTEXT, profile.context):
        assert json.loads(content) == json.loads((build / "router" / name).read_bytes())
    assert profile.binary == (build / "router" / tofino.BINARY).read_bytes()
    assert list(profile.pipe_scope) == [0, 1]


def test_a_build_that_fails_leaves_no_old_artifact(build):
    with pytest.raises(RunError, match="not on PATH"):
        build_tofino.find_compiler("no-such-compiler")
    with pytest.raises(RunError, match="did not write"):
        build_tofino.compile_profile(["true"], "router", build / "router")
    assert not [path for path in (build / "router").rglob("*") if path.is_file()]
