"""While FRR works through a burst, it is slow to report and slow to take many UPDATEs."""

import pytest

from supercharger.model.addresses import first_address
from supercharger.model.events import Update
from tests.core.beside.test_copies import PREFIX, WAYS, multihomed
from tests.sim.beside import Beside, address_of
from tests.sim.network import many

PREFIXES = many(2400)
LOST, KEPT = PREFIXES[:2200], PREFIXES[2200:]


def three_providers(way):
    site = Beside(extra="[swift]\nenabled = false", **WAYS[way])
    for name in "abc":
        site.announce(name, *PREFIXES)
    site.run(5)
    return site


def routing(site, prefixes):
    return {(site.exit_for(a), site.tagged(a)) for a in map(first_address, prefixes[::50])}


@pytest.mark.parametrize(("provider", "exit_"), [("a", "b"), ("b", "a")])
def test_a_storm_withdraws_the_copies_that_change_and_its_end_brings_them_back(provider, exit_):
    site = three_providers("both")

    site.withdraw(provider, *LOST)
    site.run(1)
    assert (routing(site, LOST), routing(site, KEPT)) == ({(exit_, False)}, {("a", True)})
    assert site.engine.role.lagging

    site.run(4)
    assert routing(site, LOST) == {(exit_, True)} and not site.engine.role.lagging


@pytest.mark.parametrize(("way", "lost"), [("both", LOST[:500]), ("add-path", LOST), ("bmp", LOST)])
def test_otherwise_a_copy_is_replaced_at_once(way, lost):
    site = three_providers(way)
    site.withdraw("a", *lost)
    site.run(0.1)
    assert routing(site, lost) == {("b", True)}


def test_a_copy_that_keeps_traffic_off_a_dead_next_hop_does_not_wait():
    site = three_providers("both")
    site.cut("a")
    site.withdraw("b", *LOST)
    site.run(0.1)
    assert routing(site, LOST) == {("c", True)}


def test_nor_does_a_copy_whose_own_provider_is_withdrawing_and_may_need_a_detour():
    site = three_providers("both")
    site.withdraw("a", *KEPT)
    site.withdraw("b", *LOST)
    site.run(0.1)
    assert routing(site, LOST) == {("a", True)}


@pytest.mark.parametrize(("way", "pause_s"), [("both", 5), ("add-path", 1)])
def test_an_early_reroute_outlasts_a_pause_in_bmp(way, pause_s):
    keys = "[swift]\nmin_prefixes = 50\nburst_start = 200\ninfer_every = 300\ninfer_early = 40"
    site, prefixes = Beside(extra=keys, **WAYS[way]), many(400)
    for index, prefix in enumerate(prefixes):
        site.announce("a", prefix, path=[64500, 7, 1000 + index % 40], settle=False)
        site.announce("b", prefix, path=[64501, 8, 1000 + index % 40], settle=False)
    site.run(10)

    site.withdraw("a", *prefixes[:40])
    site.run(pause_s - 0.3)
    assert site.exit_for(first_address(prefixes[-1])) == "b"
    site.run(0.6)
    assert site.exit_for(first_address(prefixes[-1])) == "a"


def test_bmps_announcements_are_read_only_while_one_could_change_a_route():
    assert multihomed(**WAYS["bmp"]).engine.beside.needs_bmp_routes()
    site = multihomed(**WAYS["both"])
    needed = site.engine.beside.needs_bmp_routes
    assert not needed()

    site.report("a", Update(address_of("a"), None, (), [PREFIX]))
    assert needed()
    site.withdraw("a", PREFIX, by_bmp=False)
    assert not needed()
