from supercharger_lab.measure.outages import Arrivals, Outage, Sample, outages
from supercharger_lab.measure.results import Measurement

MS = 1_000_000


def measure(arrivals, end, cut=50):
    flow = Arrivals(last=0)
    for time, via in arrivals:
        flow.add(time * MS, via)
    (outage,) = outages(Sample(end * MS, [flow], 0, 0), cut * MS, "b", within=30 * MS)
    return outage


def stream(start, end, via):
    return [(time, via) for time in range(start, end + 1, 10)]


def test_the_outage_is_the_longest_gap():
    arrivals = stream(10, 40, "a") + stream(140, 200, "b")
    assert measure(arrivals, end=205) == Outage(ms=100, start_ms=-10, recovered=True)


def test_a_longer_gap_while_the_router_relearns_counts():
    arrivals = stream(10, 40, "a") + stream(140, 200, "b") + stream(500, 600, "b")
    assert measure(arrivals, end=605) == Outage(ms=300, start_ms=150, recovered=True)


def test_a_flow_that_never_returns_is_out_until_the_end():
    assert measure(stream(10, 40, "a"), end=1000) == Outage(960, -10, recovered=False)


def test_a_flow_that_returns_and_is_lost_again_has_not_recovered():
    arrivals = stream(10, 40, "a") + stream(140, 200, "b")
    assert measure(arrivals, end=1000) == Outage(800, 150, recovered=False)


def test_a_flow_that_still_goes_by_the_failed_peer_has_not_recovered():
    assert not measure(stream(10, 200, "a"), end=205).recovered


def test_a_flow_that_never_arrived_is_out_from_the_start():
    assert measure([], end=1000) == Outage(1000, -50, recovered=False)


def test_a_packet_that_is_read_late_makes_no_gap_and_moves_no_flow():
    arrivals = [(10, "a"), (20, "b"), (12, "a"), (30, "b"), (13, "a")]
    assert measure(arrivals, end=35) == Outage(10, -50, recovered=True)


def test_unrecovered_flows_are_counted_and_stay_in_the_figures():
    flows = [Outage(100, 0, True), Outage(90.04, 0, True), Outage(5000, 0, False)]

    found = Measurement(flows, None, 0, 0, 0).as_json()

    assert (found["flows"], found["unrecovered"]) == (3, 1)
    assert found["outage_ms"] == {"median": 100, "max": 5000}
    assert found["flow_outages_ms"] == [100, 90, 5000]


def test_a_late_packet_is_not_lost_and_a_second_copy_is_a_duplicate():
    flow = Arrivals(last=0)
    for sequence in 5, 6, 9, 7, 7, 9, 12:
        flow.number(sequence)
    assert (flow.lost, flow.duplicates) == (3, 2)
