"""What a policy matches, and which tags fit in which form."""

import pytest

from supercharger import config
from supercharger.core.dataplane.entries import DropReason, Table
from supercharger.core.dataplane.trace import follow
from supercharger.core.exchange.tag_form import form_of
from supercharger.model.addresses import parse_address
from supercharger.model.five_tuple import Packet
from tests.sim.fabric import SOURCE, Fabric, config_text, either_form, mac, participant
from tests.sim.network import IN_P, P


def steering(*outbound, form=""):
    others = (participant(name, port) for port, name in enumerate("bcd", 2))
    fabric = Fabric(participant("a", 1, outbound=list(outbound)), *others, extra=form)
    for port in 2, 3, 4:
        fabric.announce(port, P)
    return fabric


def trace(fabric, protocol=6, later_fragment=False, to=None):
    packet = Packet(SOURCE, parse_address(IN_P), 0, 0, protocol)
    return follow(fabric.switch, 1, to or fabric.mac_for(1, IN_P), packet, later_fragment)


def test_a_packet_that_shows_no_ports_matches_only_policies_that_name_none():
    fabric = steering({"dst_port": "0-9", "to": "c"}, {"protocol": "tcp", "to": "d"})
    assert trace(fabric).exit.port == 3
    assert trace(fabric, later_fragment=True).exit.port == 4
    assert trace(fabric, protocol=1).exit.port == 2


@either_form
@pytest.mark.parametrize("protocol", [6, 134])
def test_the_first_policy_that_matches_wins(form, protocol):
    narrow, wide = {"protocol": protocol, "to": "c"}, {"to": "d"}
    first = steering(narrow, wide, form=form)
    assert [trace(first, each).exit.port for each in (protocol, protocol ^ 128)] == [3, 4]
    assert trace(steering(wide, narrow, form=form), protocol).exit.port == 4


def test_each_missing_entry_has_its_own_reason_for_a_drop():
    fabric = steering()
    fabric.announce(1, "20.0.0.0/8")
    assert trace(fabric, to=mac(1)) == (DropReason.BACK_TO_ROUTER, [])
    assert trace(fabric, to=mac(9)) == (DropReason.NOT_ANNOUNCED, [])
    fabric.switch[Table.NEXT_HOP].clear()
    assert trace(fabric) == (DropReason.UNKNOWN_NEXT_HOP, [])
    fabric.switch[Table.BACKUP_GROUP].clear()
    assert trace(fabric) == (DropReason.UNKNOWN_GROUP, [])


def form_for(participants, targets=0, group_bits=2, mask_bits=2, swift="enabled = false"):
    names = "abcdefgh"[:participants]
    members = [participant(name, port) for port, name in enumerate(names, 1)]
    members[0]["outbound"] = [{"to": name} for name in names[1 : 1 + targets]] * 2
    keys = f"[tags]\ngroup_bits = {group_bits}\n[exchange]\nmask_bits = {mask_bits}\n[swift]\n"
    return form_of(config.parse(config_text(members, keys + swift)))


@pytest.mark.parametrize(
    ("keys", "form"),
    [
        ({"participants": 3, "targets": 2}, "mac"),
        ({"participants": 4}, "index"),
        ({"participants": 3, "targets": 2, "mask_bits": 1}, "index"),
        ({"participants": 3, "swift": "", "mask_bits": 6}, "mac"),
        ({"participants": 3, "swift": "", "mask_bits": 7}, "index"),
    ],
)
def test_the_fields_go_in_the_mac_for_just_as_long_as_they_fit(keys, form):
    assert form_for(**keys).name == form


def test_an_index_has_64_bits_for_swifts_fields_and_gives_the_spare_ones_to_the_backups():
    assert form_for(4, swift="").links.widths["backup1"] == 10
    assert form_for(4, swift="depth = 8\nlink_bits = 4").links.widths["backup8"] == 4
    assert form_for(4, swift="depth = 8\nlink_bits = 5").links.bits == 64
    with pytest.raises(ValueError, match="take 72 bits, 8 more than the 64"):
        form_for(4, swift="depth = 8")
