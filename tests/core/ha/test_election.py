"""When a standby takes over, and what it makes of two switches' entries (docs/redundancy.md)."""

import pytest

from supercharger import config
from supercharger.core.dataplane.entries import Action, Table
from supercharger.core.dataplane.reconciler import no_entries
from supercharger.core.ha.election import Election
from supercharger.core.ha.standby_sync import Readings
from tests.sim.network import config_text

STANDBY = config.parse(config_text(extra='[standby]\npartner = "10.0.0.3"')).standby
LOWER, HIGHER = STANDBY.partner - 1, STANDBY.partner + 1
START = 100


def takes_over(address=LOWER, heard=None, vacant=False, abandoned=False, link_works=True):
    """After how long, and why."""
    election = Election(STANDBY, address, START)
    if heard:
        election.heard(heard, START)
    for step in range(480):
        now = START + step / 8
        if reason := election.reason(vacant, abandoned, now if link_works else START, now):
            return now - START, reason
    return None


def test_a_primary_that_has_left_the_switch_is_replaced_at_once():
    after_s, reason = takes_over(HIGHER, "primary", vacant=True, abandoned=True)

    assert after_s == 0
    assert "left the switch" in reason


@pytest.mark.parametrize("abandoned", [False, True])
def test_a_silent_primary_is_replaced_after_timeout_ms_and_only_over_a_working_link(abandoned):
    after_s, reason = takes_over(heard="primary", abandoned=abandoned)

    assert after_s == 0.5
    assert "silent" in reason
    assert takes_over(heard="primary", abandoned=abandoned, link_works=False) is None


def test_a_vacant_switch_goes_first_to_its_last_primary_and_else_to_the_lower_address():
    lower, higher, deposed = (
        takes_over(address, heard, vacant=True, link_works=False)
        for address, heard in ((LOWER, "standby"), (HIGHER, "standby"), (LOWER, "primary"))
    )

    assert 0 == lower[0] < higher[0] < deposed[0] < takes_over()[0]
    assert "no primary" in lower[1]


def switch(tags, answer="answer_with"):
    entries = no_entries()
    entries[Table.TAG] = {(1, tag): Action("admit", (tag,)) for tag in tags}
    entries[Table.ARP_RESPONDER] = {(1, 9): Action(answer)}
    return entries


def test_a_standby_relies_only_on_what_every_switch_that_may_forward_was_seen_to_hold():
    readings = Readings()

    def tags(*found, dead=()):
        common = readings.common(found, dead)
        return common and {tag for _, tag in common[Table.TAG]}

    assert tags(switch({1, 2}), None) is None
    assert tags(switch({1, 2}), None, dead=[1]) == {1, 2}
    assert tags(switch({1, 2}), switch({2, 3})) == {2}
    assert tags(switch({1, 2, 3}), None) == {2, 3}
    assert tags(None, switch({3, 4})) == {3}
    assert tags(None, None) is None


@pytest.mark.parametrize(("other", "usable"), [("answer_with", True), ("in_pool", False)])
def test_an_address_that_one_switch_shows_as_resting_is_not_used(other, usable):
    common = Readings().common([switch({1}), switch({1}, other)], ())

    assert bool(common[Table.ARP_RESPONDER]) == usable
