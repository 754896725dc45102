"""Every scenario with both sides, on the default switch: where the packets went, not how fast."""

import json

import pytest

from supercharger_lab.measure import verdicts
from tests.lab.running import GENTLE, LAB, finish, needs_lab, page_text

# Past every threshold: Swift's bursts, the rate at which routes count as a load, batches, queues.
PREFIXES = 50_000
# The last prefixes are withdrawn two seconds after the inference, so the router is behind.
RATE = "--rate", "22000"

pytestmark = pytest.mark.timeout(600)


def scenario(name, folder, *options):
    needs_lab()
    size = "--prefixes", str(PREFIXES), "--patient-bfd"
    command = [*LAB, "run", name, *GENTLE, *size, *options, "--output", folder, "--json"]
    result = json.loads(finish(command).stdout)
    assert list(verdicts.faults(result)) == []
    assert result["prefixes"] == PREFIXES
    for side in ["supercharged"] + ["alone"] * (
        name not in ("controller-failure", "switch-failure")
    ):
        assert (result[side]["flows"], result[side]["unrecovered"]) == (100, 0)
    timeline = result["supercharged"]["timeline"]
    sources = {event["source"] for event in timeline}
    assert {"lab", "failure", "controller"} <= sources
    # An outage that does not wait for BFD can fall between two probes.
    assert "flows" in sources or name in ("remote-failure", "exchange", "switch-failure")
    page = page_text(folder / f"{name}.html")
    assert all(event["text"] in page for event in timeline)
    return result


def test_every_flow_fails_over(tmp_path):
    result = scenario("failover", tmp_path)

    for side in (result["alone"], result["supercharged"]):
        # BFD cannot know in under two intervals, so a shorter outage means that there was a hint.
        assert side["outage_ms"]["max"] >= side["outage_ms"]["median"] > 550
        after = [event["text"] for event in side["timeline"] if event["at_s"] > 0]
        assert any("BFD" in text for text in after)
        assert "the outage is over for 100 of 100" in after
    assert result["supercharged"]["switch_failover"]["writes"] >= 1
    assert (tmp_path / "failover.png").read_bytes().startswith(b"\x89PNG")


def test_swift_names_the_link_and_its_rules_carry_packets(tmp_path):
    result = scenario("remote-failure", tmp_path, *RATE)

    (reroute,) = result["supercharged"]["reroutes"]
    assert reroute["link"] == result["link"] == [64502, 64503]
    assert 0.8 * PREFIXES < reroute["prefixes"] <= result["withdrawals"] == 49_000
    assert reroute["packets"] > 0
    # At this rate the peer takes 10 ms to send the 250 withdrawals of an early inference.
    assert reroute["installed_after_ms"] >= reroute["inferred_after_ms"] > 9
    assert reroute["inferred_after_ms"] - 1 < reroute["named_after_ms"]
    assert reroute["named_after_ms"] < reroute["installed_after_ms"] + 1


def test_a_changing_cache_loses_and_misroutes_nothing(tmp_path):
    needs_lab("softflowd")
    options = "--rounds", "2", "--packets-a-second", "500", "--during-round"

    result = scenario("cache", tmp_path, *options)

    assert 1 < result["router_fib_peak"] <= result["fib_size"] == PREFIXES // 20
    assert min(result["cache_changes"], result["sent"], result["sent_without_route"]) > 0
    assert (result["lost"], result["misrouted"], result["duplicates"]) == (0, 0, 0)
    assert all(result["delay_ms"][kind]["packets"] for kind in ("hit", "miss"))
    assert (tmp_path / "misses.png").read_bytes().startswith(b"\x89PNG")


def test_the_standby_takes_over_and_fails_a_peer_over(tmp_path):
    ours = scenario("controller-failure", tmp_path)["supercharged"]

    assert (ours["controller"]["pipeline_drops"], ours["controller"]["fib_changes"]) == ({}, 0)
    assert ours["switch_failover"]["writes"] >= 1


def test_traffic_keeps_its_peer_when_a_switch_dies(tmp_path):
    ours = scenario("switch-failure", tmp_path)["supercharged"]

    assert (ours["packets"]["duplicates"], ours["peer_failures"], ours["fib_changes"]) == (0, 0, 0)


def test_an_exchanges_traffic_follows_the_policies_and_is_then_rerouted(tmp_path):
    ours = scenario("exchange", tmp_path, *RATE)["supercharged"]

    assert ours["exits"]["b_is_best"] == {"22": "B", "80": "B", "4321": "C1", "4322": "C2"}
    assert ours["exits"]["c_is_best"] == {"22": "C1", "80": "B", "4321": "C1", "4322": "C2"}
    (reroute,) = ours["reroutes"]
    assert reroute["correct"]
    assert reroute["packets"] > 0
