from tests.lab.test_scenarios import scenario


def test_traffic_follows_the_policies_and_is_then_rerouted(tmp_path):
    options = "--prefixes", "7000", "--rate", "2200", "--only", "supercharged"

    ours = scenario("exchange", tmp_path, *options)["supercharged"]

    assert ours["exits"]["b_is_best"] == {"22": "B", "80": "B", "4321": "C1", "4322": "C2"}
    assert ours["exits"]["c_is_best"] == {"22": "C1", "80": "B", "4321": "C1", "4322": "C2"}
    (reroute,) = ours["reroutes"]
    assert reroute["correct"]
    assert reroute["packets"] > 0
