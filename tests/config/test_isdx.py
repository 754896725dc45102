import json
import shutil

import pytest

from supercharger import config
from supercharger.cli import isdx
from supercharger.errors import InputError
from supercharger.model.addresses import format_prefix, parse_prefix


@pytest.fixture
def folder(data, tmp_path):
    return shutil.copytree(data / "isdx", tmp_path / "isdx", copy_function=shutil.copyfile)


def edit(path, change):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))


def test_the_example_becomes_a_config(folder):
    text, ignored, _ = isdx.convert(folder, 65000)

    made = config.parse(text)
    one, two, three = made.participants
    assert [(p.cookie, p.protocol, p.dst_port[0], p.to) for p in one.outbound] == [
        (1, 6, 80, "2"),
        (2, 6, 4321, "3"),
        (3, 6, 4322, "3"),
    ]
    assert [(p.dst_port[0], p.to_port) for p in three.inbound] == [(4321, 5), (4322, 6)]
    assert (two.asn, two.announce_to) == (200, ["1", "3"])
    assert format_prefix(made.controller.subnet) == "172.0.0.0/16"
    assert f"{folder / 'sdx_global.cfg'}: RefMon Server" in ignored
    assert not any(line.endswith("ASN") for line in ignored)


def test_isdxs_own_folders_and_files_saved_on_windows_give_the_same(folder):
    clean = isdx.convert(folder, 65000).text
    for path in list(folder.iterdir()):
        is_policy = path.suffix == ".json"
        place = folder / ("policies" if is_policy else "config")
        place.mkdir(exist_ok=True)
        name = path.with_suffix(".py").name if is_policy else path.name
        (place / name).write_text(path.read_text(), "utf-16", newline="\r\n")
        path.unlink()
    assert isdx.convert(folder, 65000).text == isdx.convert(folder / "config", 65000).text == clean


def test_the_order_of_keys_and_the_spelling_of_numbers_do_not_matter(folder):
    clean = isdx.convert(folder, 65000).text
    for path in folder.iterdir():
        backwards = json.loads(
            path.read_text(), parse_int=float, object_pairs_hook=lambda pairs: dict(pairs[::-1])
        )
        path.write_text(json.dumps(backwards))
    assert isdx.convert(folder, 65000).text == clean


def test_addresses_are_read_as_ryu_takes_them(folder):
    match = {"ipv4_src": ["192.0.2.0", "255.255.255.0"], "ipv4_dst": "198.51.100.7", "udp_src": 53}
    edit(folder / "participant_1.json", lambda d: d["outbound"][0].update(match=match))

    policy = config.parse(isdx.convert(folder, 65000).text).participants[0].outbound[0]

    assert (policy.src, policy.dst) == tuple(map(parse_prefix, ("192.0.2.0/24", "198.51.100.7/32")))
    assert (policy.protocol, policy.src_port) == (17, (53, 53))


@pytest.mark.parametrize(
    ("name", "direction", "change", "cause"),
    [
        ("participant_1", "outbound", {"match": {"vlan": 7}}, "unknown field 'vlan'"),
        ("participant_1", "outbound", {"match": {"tcp_dst": 70000}}, "70000 is not a port"),
        ("participant_1", "outbound", {"match": {"tcp_dst": 1, "udp_src": 1}}, "different prot"),
        ("participant_1", "outbound", {"action": {"fwd": 9}}, "no other participant 9"),
        ("participant_1", "outbound", {"action": {"drop": 0}}, "unknown action 'drop'"),
        ("participant_3", "inbound", {"action": {"fwd": 2}}, "has no port 2"),
        ("participant_3", "inbound", {"action": []}, "must be an object"),
    ],
)
def test_a_bad_policy_is_refused_with_its_file_and_cookie(folder, name, direction, change, cause):
    edit(folder / f"{name}.json", lambda document: document[direction][1].update(change))

    with pytest.raises(InputError, match=f"{name}.json: {direction} cookie 2: .*{cause}"):
        isdx.convert(folder, 65000)


def test_the_index_cannot_name_a_file_in_another_folder(folder):
    edit(folder / "sdx_policies.cfg", lambda document: document.update({"2": "../other.json"}))

    with pytest.raises(InputError, match="without a folder"):
        isdx.convert(folder, 65000)


def test_a_participants_name_stays_text(folder):
    name = 'é"]\\ = [#'

    def add(document):
        port = {"Id": 9, "MAC": "08:00:27:00:00:09", "IP": "172.0.0.99"}
        document["Participants"][name] = {"ASN": 900, "Peers": ["1"], "Ports": [port]}

    edit(folder / "sdx_global.cfg", add)

    assert config.parse(isdx.convert(folder, 65000).text).participants[-1].name == name
