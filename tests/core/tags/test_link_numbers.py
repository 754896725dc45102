"""Link codes and backups' numbers: who gets one, who keeps it, and what a successor inherits."""

from types import SimpleNamespace

import pytest

from supercharger.core.dataplane.entries import Table
from supercharger.core.swift import coding
from supercharger.core.swift.census import Load
from supercharger.core.swift.feature import SPARE_GROUPS
from supercharger.core.tags.groups import Group
from supercharger.core.tags.link_codes import Codes, Detour
from tests.sim.network import ADDRESSES, ASNS, Network, many

SWIFT = "[swift]\nlink_bits = 2\nbackup_bits = 2\nmin_prefixes = 100\ncode_hold_s = 50"
ONE, TWO, THREE, FOUR = ((1, far) for far in range(2, 6))


class Site:
    """Three codes, with three backups each."""

    def __init__(self, **keys):
        network = Network("abcd", extra=SWIFT)
        self.settings, hops = network.config.swift, network.engine.hops
        self.hops = {name: hops.get(ADDRESSES[name]) for name in "abcdx"}
        self.codes = Codes(self.settings, hops, **keys)

    def use(self, link, backup, primary="a"):
        group = Group(1, (self.hops[primary],), self.hops[primary])
        return Detour(1, self.codes.carried[link], self.hops[backup]), group

    def number(self, link, backup, primary="a"):
        detour, group = self.use(link, backup, primary)
        return self.codes.fields((detour,), group)["backup1"]

    def count(self, prefixes, now=1000, most=9):
        """True if a link waits for a code."""
        census = SimpleNamespace(
            result=lambda at_least: {
                link: Load(count, groups=2) for link, count in prefixes.items() if count >= at_least
            }
        )
        return coding.review(self.codes, census, self.settings, most, now)

    @property
    def coded(self):
        return set(self.codes.active)


def test_a_code_is_lost_only_after_code_hold_s_in_a_row_below_half_of_min_prefixes():
    site = Site()
    site.count({ONE: 100, TWO: 100, THREE: 99})
    assert (site.coded, coding.unsettled(site.codes)) == ({ONE, TWO}, False)

    for now, prefixes in (1010, 49), (1040, 50), (1050, 49), (1099, 49):
        site.count({ONE: 50, TWO: prefixes}, now)
        assert (site.coded, coding.unsettled(site.codes)) == ({ONE, TWO}, prefixes < 50)
    site.count({ONE: 50}, 1100)

    assert (site.coded, coding.unsettled(site.codes)) == ({ONE}, False)


@pytest.mark.parametrize(("prefixes", "loser"), [(219, FOUR), (220, TWO)])
def test_the_smallest_link_gives_way_to_one_of_twice_its_size(prefixes, loser):
    site, links = Site(), {ONE: 300, TWO: 110, THREE: 200}
    site.count(links)

    assert not site.count(links | {FOUR: prefixes})

    assert site.coded == {ONE, TWO, THREE, FOUR} - {loser}


def test_a_code_that_a_valid_tag_carries_goes_to_no_other_link_until_that_tag_is_gone():
    site, links = Site(), {ONE: 300, TWO: 110, THREE: 400}
    site.count(links)
    use, number = site.use(TWO, "b"), site.codes.active[TWO].number
    site.codes.hold(*use)

    assert site.count(links | {FOUR: 500})
    assert (site.coded, coding.unsettled(site.codes)) == ({ONE, THREE}, True)

    site.codes.release(*use)
    assert not site.count(links | {FOUR: 500})
    assert site.codes.active[FOUR].number == number


@pytest.mark.parametrize(("most", "coded"), [(0, set()), (1, {THREE}), (2, {ONE, THREE})])
def test_when_tags_are_short_the_biggest_links_keep_their_codes(most, coded):
    site, links = Site(), {ONE: 300, TWO: 200, THREE: 390}
    site.count(links)

    site.count(links, most=most)

    assert site.coded == coded


def test_room_is_kept_for_the_tags_that_bigger_links_still_lack():
    site = Site()
    site.count({ONE: 300, TWO: 200, THREE: 200})
    one, two, three = (site.codes.active[link] for link in (ONE, TWO, THREE))
    assert [site.codes.tags_owed(code) for code in (one, two, three)] == [0, 2, 2]

    for one.tags, owed in (1, 1), (2, 0), (5, 0):
        assert site.codes.tags_owed(two) == owed


def test_a_backup_keeps_its_number_until_its_last_tag_and_gets_the_same_again():
    site = Site()
    site.count({ONE: 100})
    changes = []
    site.codes.on_change = changes.append
    assert [site.codes.hold(*site.use(ONE, name)) for name in "bbcdx"] == [True] * 4 + [False]
    numbers = {name: site.number(ONE, name) for name in "bcd"}
    assert (set(numbers.values()), changes) == ({1, 2, 3}, [ONE] * 3)

    site.codes.release(*site.use(ONE, "b"))
    assert not site.codes.hold(*site.use(ONE, "x"))
    for name in "bcd":
        site.codes.release(*site.use(ONE, name))
    assert changes == [ONE] * 6
    assert not any(hop.holders for hop in site.hops.values())

    for name in "dcb":
        site.codes.hold(*site.use(ONE, name))
    assert {name: site.number(ONE, name) for name in "bcd"} == numbers


def test_a_successor_gives_a_returning_link_and_its_backup_their_old_numbers():
    site = Site()
    site.codes.remember(TWO, ADDRESSES["c"], 1, 3)
    site.codes.remember(THREE, ADDRESSES["b"], 1, 2)

    site.count({ONE: 300, TWO: 100})
    for name in "bc":
        site.codes.hold(*site.use(TWO, name))

    assert site.codes.active[TWO].number == 1 != site.codes.active[ONE].number
    assert site.number(TWO, "c") == 3


def test_the_switchs_codes_displace_ours_unless_a_tag_carries_them():
    site = Site()
    site.count({ONE: 300, TWO: 200, THREE: 100})
    numbers = {link: code.number for link, code in site.codes.active.items()}
    kept = site.codes.active[THREE]
    site.codes.hold(*site.use(THREE, "b"))

    site.codes.adopt(ONE, numbers[TWO])

    assert {link: code.number for link, code in site.codes.carried.items()} == {
        ONE: numbers[TWO],
        THREE: numbers[THREE],
    }
    assert site.codes.adopt(THREE, numbers[THREE]) is kept
    with pytest.raises(ValueError, match="two links"):
        site.codes.adopt(FOUR, numbers[THREE])
    site.count({ONE: 300, TWO: 200, THREE: 100})
    assert site.codes.active[TWO].number == numbers[ONE]


def test_a_standby_uses_the_primarys_codes_that_it_has_a_tag_for():
    site = Site()
    for number, link in enumerate((ONE, TWO, THREE), 1):
        site.codes.adopt(link, number)
    for link in ONE, TWO:
        site.codes.hold(*site.use(link, "b"))

    site.codes.follow({ONE: 700, THREE: 600})

    assert site.coded == {ONE}
    assert {link: code.prefixes for link, code in site.codes.carried.items()} == {ONE: 700, TWO: 0}


@pytest.mark.parametrize("spare", [True, False])
def test_primaries_that_were_adopted_with_one_number_are_told_apart_if_there_is_room(spare):
    site = Site(rules_see_groups=False)
    site.codes.adopt(ONE, 1)
    for primary in "ab":
        site.codes.hold(*site.use(ONE, "c", primary), 1)
    if not spare:
        site.codes.hold(*site.use(ONE, "d"))
    changes = []
    site.codes.on_change = changes.append

    assert not site.codes.separate(TWO)
    assert site.codes.separate(ONE) == spare

    assert {site.number(ONE, "c", primary) for primary in "ab"} == ({2, 3} if spare else {1})
    assert changes == [ONE] * spare
    assert not site.codes.separate(ONE)
    assert site.codes.hold(*site.use(ONE, "x"))
    assert not site.codes.hold(*site.use(ONE, "b"))


def test_with_more_links_than_codes_the_biggest_get_them_although_none_is_twice_another():
    site = Site()

    site.count({ONE: 101, TWO: 104, THREE: 100, FOUR: 102})

    assert site.coded == {ONE, TWO, FOUR}


def test_a_backup_of_an_adopted_link_keeps_the_number_that_a_resting_tag_had():
    site = Site()
    site.codes.remember(ONE, ADDRESSES["c"], 2, 3)

    site.codes.adopt(ONE, 2)
    site.codes.hold(*site.use(ONE, "c"))

    assert site.number(ONE, "c") == 3


def test_backup_groups_that_have_their_tags_take_no_more_room_from_the_links():
    groups = "ab", "ac", "ad", "bc", "bd", "cd"
    swift = "[swift]\nmin_prefixes = 10"
    room = len(groups) + SPARE_GROUPS + 2
    network = Network("abcd", router=f"max_virtual_next_hops = {room}", extra=swift)
    for index, peers in enumerate(groups):
        for peer in peers:
            network.announce(peer, *many(1, 100 + index), path=[ASNS[peer]], settle=False)
    network.run(3)

    for peer in "ab":
        network.announce(peer, *many(20), path=[ASNS[peer], 1], settle=False)
    network.run(5)

    assert len(network.switch[Table.TAG]) == len(groups) + 1
    assert not network.said("tags are short")
