"""Each further scenario once, on the default switch: where the packets went, not how fast."""

import json

from tests.lab.running import GENTLE, LAB, finish, needs_lab, page_text


def scenario(name, folder, *options):
    needs_lab()
    command = [*LAB, "run", name, *GENTLE, *options, "--output", folder, "--json"]
    result = json.loads(finish(command).stdout)
    assert (result["supercharged"]["flows"], result["supercharged"]["unrecovered"]) == (100, 0)
    timeline = result["supercharged"]["timeline"]
    assert {"lab", "failure", "controller", "flows"} <= {event["source"] for event in timeline}
    page = page_text(folder / f"{name}.html")
    assert all(event["text"] in page for event in timeline)
    return result


def test_swift_names_the_link_and_its_rules_carry_packets(tmp_path):
    # The last prefixes are withdrawn two seconds after the inference, so the router is behind.
    options = "--prefixes", "7000", "--rate", "2200", "--only", "supercharged"

    result = scenario("remote-failure", tmp_path, *options)

    (reroute,) = result["supercharged"]["reroutes"]
    assert reroute["link"] == result["link"] == [64502, 64503]
    assert 6860 - 2500 <= reroute["prefixes"] <= result["withdrawals"] == 6860
    assert reroute["packets"] > 0
    # At this rate the peer takes 1.1 s to send enough, and it drops packets all that while.
    assert reroute["installed_after_ms"] >= reroute["inferred_after_ms"] > 1100
    assert reroute["inferred_after_ms"] - 1 < reroute["named_after_ms"]
    assert reroute["named_after_ms"] < reroute["installed_after_ms"] + 1
    assert result["supercharged"]["outage_ms"]["median"] > 1000


def test_a_changing_cache_loses_and_misroutes_nothing(tmp_path):
    needs_lab("softflowd")
    options = "--prefixes", "1000", "--rounds", "2", "--packets-a-second", "500"

    result = scenario("cache", tmp_path, *options, "--during-round", "--only", "supercharged")

    assert 1 < result["router_fib_peak"] <= result["fib_size"] == 50
    assert min(result["cache_changes"], result["sent"], result["sent_without_route"]) > 0
    assert (result["lost"], result["misrouted"], result["duplicates"]) == (0, 0, 0)
    assert all(result["delay_ms"][kind]["packets"] for kind in ("hit", "miss"))
    assert (tmp_path / "misses.png").read_bytes().startswith(b"\x89PNG")


def test_the_standby_takes_over_and_fails_a_peer_over(tmp_path):
    ours = scenario("controller-failure", tmp_path, "--prefixes", "200")["supercharged"]

    assert (ours["controller"]["pipeline_drops"], ours["controller"]["fib_changes"]) == ({}, 0)
    assert ours["switch_failover"]["writes"] >= 1


def test_traffic_keeps_its_peer_when_a_switch_dies(tmp_path):
    ours = scenario("switch-failure", tmp_path, "--prefixes", "200")["supercharged"]

    assert (ours["packets"]["duplicates"], ours["peer_failures"], ours["fib_changes"]) == (0, 0, 0)
