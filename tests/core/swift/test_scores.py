"""Inference, bursts and link codes, on numbers small enough to check against docs/swift.md."""

from types import SimpleNamespace

import pytest

from supercharger import config
from supercharger.core.routing.as_links import Crossing
from supercharger.core.swift.bursts import Detector
from supercharger.core.swift.inference import infer
from tests.sim.network import ASNS, Network, config_text, many


def crossing(near, far, left=0):
    made = Crossing(near, far)
    made.prefixes = left
    return made


def blamed(total, *links):
    """Each link is its two ends, the prefixes withdrawn, and those left."""
    verdict = infer({crossing(near, far, left): gone for near, far, gone, left in links}, total)
    return verdict and sorted((each.near, each.far) for each in verdict.crossings)


def test_the_score_is_the_fourth_root_of_ws_cubed_times_ps():
    verdict = infer({crossing(1, 2, left=240): 80}, 100)

    assert verdict[1:] == pytest.approx(((0.8**3 * 0.25) ** (1 / 4), 0.8, 0.25))


@pytest.mark.parametrize(
    ("links", "wanted"),
    [
        ([(1, 2, 9, 0)], None),
        ([(1, 2, 10, 0)], [(1, 2)]),
        ([(1, 2, 1000, 9000), (2, 3, 900, 0)], [(2, 3)]),
        ([(1, 2, 500, 0), (1, 3, 300, 0), (1, 4, 200, 0)], [(1, 2), (1, 3), (1, 4)]),
        ([(2, 1, 500, 0), (3, 1, 300, 0), (4, 5, 200, 0)], [(2, 1), (3, 1)]),
        ([(1, 2, 500, 0), (1, 3, 400, 0), (1, 4, 100, 9000)], [(1, 2), (1, 3)]),
        ([(1, 2, 600, 0), (2, 3, 400, 0)], [(1, 2)]),
        ([(1, 2, 500, 0), (1, 3, 9, 0)], [(1, 2)]),
        ([(1, 2, 500, 0), (1, 3, 10, 0)], [(1, 2), (1, 3)]),
        ([(1, 2, 900, 5), (2, 3, 900, 5), (3, 4, 900, 6)], [(1, 2), (2, 3)]),
    ],
)
def test_links_of_one_as_with_a_hundredth_of_the_burst_are_joined_while_that_pays(links, wanted):
    assert blamed(1000, *links) == wanted


class Peer:
    """A session of 100 prefixes, behind two links, and what watches it."""

    def __init__(self):
        keys = "[swift]\nburst_start = 10\nburst_end = 2\ninfer_every = 12\nreroute_hold_s = 30"
        self.session = SimpleNamespace(prefixes=100)
        self.detector = Detector(config.parse(config_text(extra=keys)).swift, self.session)
        self.links = {far: crossing(1, far, left=50) for far in (2, 3)}

    def withdraw(self, count, now, far=2):
        """The burst's size at each inference."""
        self.session.prefixes -= count
        withdrawals = [(self.links[far],)] * count
        self.detector.note(withdrawals, now)
        return [burst.withdrawals for burst, _ in self.detector.inferences(withdrawals, now)]


def test_inferences_are_counted_from_the_bursts_first_withdrawal_however_they_are_packed():
    peer = Peer()

    sizes = [peer.withdraw(count, now) for count, now in ((3, 5), (3, 5.01), (5, 6), (26, 7))]

    burst = peer.detector.burst
    assert sizes == [[], [], [], [12, 24, 36]]
    assert (burst.started_at, burst.prefixes, burst.across((1, 2))) == (5, 100, 37)


def test_withdrawals_short_of_a_burst_are_evidence_for_one_window():
    peer = Peer()
    peer.withdraw(3, now=5)
    assert peer.detector.recent.across((1, 2)) == 3
    peer.withdraw(4, now=8, far=3)

    def evidence(now):
        peer.detector.tick(now)
        recent = peer.detector.recent
        return recent and (recent.prefixes, recent.across((1, 2)), recent.across((1, 3)))

    assert [evidence(now) for now in (15, 15.5, 18.5)] == [(100, 3, 4), (97, 0, 4), None]


def test_what_a_burst_took_elsewhere_counts_until_it_is_back_or_reroute_hold_s_is_over():
    peer = Peer()
    lost = peer.detector.lost_apart_from
    assert lost([]) == 0
    peer.withdraw(12, now=5)
    assert (lost([(1, 2)]), lost([(1, 3)])) == (0, 12)
    peer.withdraw(7, now=6, far=3)
    assert (lost([(1, 2)]), lost([(1, 3)]), lost([(1, 2), (1, 3)])) == (7, 12, 0)

    peer.detector.tick(20)
    peer.session.prefixes += 10
    peer.detector.tick(49.9)
    assert (lost([(1, 2)]), lost([(1, 3)])) == (7, 9)
    peer.detector.tick(50)
    assert lost([(1, 3)]) == 0


@pytest.mark.parametrize(("share", "closes"), [(5, False), (6, True)])
def test_a_burst_ends_with_the_return_of_a_link_that_had_min_share_of_it(share, closes):
    peer = Peer()
    peer.withdraw(share, now=5)
    peer.withdraw(20 - share, now=5, far=3)

    peer.detector.discount((1, 2), now=6)

    assert (peer.detector.burst is None) == closes


def test_a_new_burst_owes_nothing_to_one_that_was_closed():
    peer = Peer()
    peer.withdraw(11, now=5)
    peer.detector.close(5)

    peer.withdraw(9, now=6)
    assert peer.detector.burst is None
    peer.withdraw(1, now=7)
    burst = peer.detector.burst
    assert (burst.started_at, burst.withdrawals, burst.prefixes) == (6, 10, 89)


def test_a_burst_that_never_ends_is_begun_anew():
    peer = Peer()
    peer.withdraw(10, now=1000)
    first = peer.detector.burst

    for now in range(1001, 4600):
        peer.withdraw(1, now)

    assert 1060 < first.closed_at < 4600


def test_a_link_is_counted_with_its_best_routes_and_the_groups_among_them():
    network = Network("abc", extra="[swift]\nmin_prefixes = 10")
    for backup, prefixes in ("b", many(7)), ("c", many(5, 7)), (None, many(3, 12)):
        network.announce("a", *prefixes, path=[ASNS["a"], 64510])
        if backup:
            network.announce(backup, *prefixes, path=[ASNS[backup], 64511])
    network.run(5, step=1)

    (code,) = network.engine.codes.active.values()
    assert code.link == (ASNS["a"], 64510)
    assert (code.prefixes, code.tags_expected, code.tags) == (15, 2, 2)
