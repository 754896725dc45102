"""When a pinned MAC is given up, and what the log says of it (docs/deploying.md)."""

import pytest

from supercharger import config
from supercharger.core import reload
from supercharger.model.addresses import format_mac
from supercharger.model.events import ArpSeen
from tests.core.l2.test_adjacencies import NEW, Wired, pin
from tests.sim.network import ADDRESSES, HOSTS, IN_P, MACS, P, config_text


def site(**keys):
    network = Wired("ab", **keys)
    network.announce("a", P, via="x" if "extra" in keys else None)
    network.announce("b", P)
    network.run(2)
    network.notices.clear()
    return network


def speak(network, name, mac, port=None):
    network.places[name] = mac, port or HOSTS[name]
    network.engine.arp(ArpSeen(ADDRESSES[name], *network.places[name]), network.now)
    network.settle()


PINNED = {
    "a": ("a", {"a": "local_pref = 200\n" + pin("a")}),
    "x": ("next hop 10.0.0.21", {"extra": '[[next_hop]]\naddress = "10.0.0.21"\n' + pin("x")}),
    "edge": ("edge", {"router": pin("edge", port=False)}),
}


@pytest.mark.parametrize("host", PINNED)
def test_the_log_names_the_station_both_macs_and_the_end_of_the_trouble(host):
    name, keys = PINNED[host]
    network = site(**keys)

    speak(network, host, NEW)
    assert network.engine.liveness.pins.in_doubt == {ADDRESSES[host]}
    network.run(4)
    assert not network.engine.liveness.pins.in_doubt
    speak(network, host, MACS[host])
    network.run(4)

    ignored, found, over = network.notices
    assert ignored.endswith(f"another MAC than {format_mac(NEW)}")
    assert found.startswith(
        f"{name}: it answers from {format_mac(NEW)} on port {HOSTS[host]}, "
        f"and not from {format_mac(MACS[host])};"
    )
    assert ("no other way" in found) == (host != "edge")
    assert over == f"{name}: its MAC agrees with the config again"


def test_a_pin_is_given_up_after_the_configured_probes_to_its_own_mac_and_port():
    network = site(**PINNED["a"][1])
    network.arps.clear()

    speak(network, "a", NEW)
    network.run(1.5)
    assert network.exit_for(IN_P) is None, "it still goes to the old MAC"
    network.run(0.25)

    asked = [request for _, request in network.arps if request.target == ADDRESSES["a"]]
    assert {(request.to_mac, request.port) for request in asked} == {(MACS["a"], HOSTS["a"])}
    assert network.exit_for(IN_P) == "b"


def test_two_wrong_pins_are_both_reported():
    network = site(a="local_pref = 200\n" + pin("a"), b=pin("b"))

    speak(network, "a", NEW)
    speak(network, "b", NEW + 2)
    network.run(4)

    assert [text[0] for text in network.notices if "correct its mac" in text] == ["a", "b"]


def test_the_first_answer_at_the_pinned_place_is_awaited_and_no_other():
    network = site(**PINNED["a"][1])
    speak(network, "a", NEW)
    network.run(0.25)
    awaits = network.engine.segment.awaits
    right = ArpSeen(ADDRESSES["a"], MACS["a"], HOSTS["a"])

    assert awaits(right)
    assert not awaits(right._replace(mac=NEW))
    assert not awaits(right._replace(port=30))
    speak(network, "a", MACS["a"])
    assert not awaits(right)


@pytest.mark.parametrize("ending", ["answers", "is unpinned"])
def test_a_station_that_is_cleared_while_its_last_probe_is_out_keeps_its_traffic(ending):
    network = site(**PINNED["a"][1])
    segment = network.engine.segment
    speak(network, "a", NEW)
    network.run(1.5)
    segment.rounds.switches.add(0)
    network.run(0.25)

    if ending == "answers":
        speak(network, "a", MACS["a"])
    else:
        reload.apply(network.engine, config.parse(config_text("ab")), "config", network.now)
        speak(network, "a", NEW)
        network.run(0.25)
    segment.marker_back(0, True, network.now)
    network.settle()

    assert network.exit_for(IN_P) == "a"
    assert not network.said("correct its mac")
