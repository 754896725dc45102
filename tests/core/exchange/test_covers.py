import pytest

from tests.sim.fabric import Fabric, mac, participant
from tests.sim.network import IN_P, P

WIDE = "198.51.0.0/16"


def covered(cover_first=True, a=None, c=None):
    others = participant("b", 2), participant("c", 3, **c or {}), participant("d", 4)
    fabric = Fabric(participant("a", 1, **a or {}), *others)
    for port, prefix in [(3, WIDE), (2, P)][:: 1 if cover_first else -1]:
        fabric.announce(port, prefix)
    fabric.run(3)
    return fabric


@pytest.mark.parametrize("cover_first", [True, False])
def test_a_prefix_with_one_announcer_falls_back_to_its_cover(cover_first):
    fabric = covered(cover_first)
    assert fabric.exit_for(1, IN_P) == 2
    fabric.freeze()
    fabric.fail(2)
    assert fabric.exit_for(1, IN_P) == 3


def test_a_cover_that_is_not_announced_to_a_participant_gets_none_of_its_traffic():
    fabric = covered(c={"announce_to": ["d"]})
    fabric.freeze()
    fabric.fail(2)
    assert fabric.exit_for(4, IN_P) == 3
    assert fabric.exit_for(1, IN_P) != 3


def test_a_policy_does_not_steer_to_one_who_announces_only_the_cover():
    fabric = covered(a={"outbound": [{"cookie": 1, "protocol": "tcp", "dst_port": 80, "to": "c"}]})
    assert fabric.exit_for(1, IN_P, 80) == 2


def test_two_announcers_of_a_cover_do_not_send_each_other_the_traffic():
    fabric = covered()
    fabric.announce(4, WIDE)
    fabric.run(3)
    assert fabric.mac_for(3, IN_P) == fabric.mac_for(4, IN_P) == mac(2)
