from collections import Counter

from supercharger.model.addresses import contains, prefix_length
from supercharger_lab.cache import destinations
from supercharger_lab.cache.destinations import Destination
from supercharger_lab.cache.ledger import Arrival, Sent, judge
from supercharger_lab.inputs import generated

MS = 1_000_000


def test_each_packet_is_judged_by_its_own_destination():
    places = [Destination(1, "peer_a"), Destination(2, "peer_b"), Destination(3, None)]
    sent = [Sent(number * 400 * MS, place) for number, place in enumerate([0, 0, 1, 1, 2, 2])]
    right, twice, wrong_peer, no_route, later = (
        Arrival(0, 1 * MS, "peer_a"),
        Arrival(2, 803 * MS, "peer_b"),
        Arrival(3, 1201 * MS, "peer_a"),
        Arrival(4, 1601 * MS, "peer_a"),
        Arrival(6, 2401 * MS, "peer_a"),
    )

    found = judge(places, sent, [right, twice, twice, wrong_peer, no_route, later], misses={2})

    counts = [found[key] for key in ("sent", "sent_without_route", "lost", "misrouted")]
    assert (counts, found["duplicates"]) == ([4, 2, 1, 2], 1)
    assert [found["delay_ms"][kind]["median"] for kind in ("hit", "miss")] == [1, 3]
    assert found["delay_ms"]["all"]["packets"] == 5
    assert [second["share"] for second in found["miss_share"]] == [0.333, 0]


def test_destinations_leave_as_a_plain_longest_match_says():
    table = destinations.with_two_exits(generated.generate(400), seed=0)
    prefixes = table.prefixes()

    chosen = destinations.choose(table, seed=0)

    for address, peer in chosen:
        match = max((p for p in prefixes if contains(p, address)), key=prefix_length, default=None)
        assert peer == (match and ("peer_a" if match in table.preferred.routes else "peer_b"))
    assert len(Counter(peer for _, peer in chosen)) == 3
    first, second = (destinations.ranking(chosen, hot_set)[:10] for hot_set in (0, 1))
    assert len({*first, *second}) > 15
