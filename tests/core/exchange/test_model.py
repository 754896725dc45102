import random

import pytest

from supercharger.core.dataplane.trace import follow
from tests.core.exchange.model import play
from tests.sim.fabric import ALL_FORMS
from tests.sim.families import in_ipv6


def through_entries(fabric):
    def send(port, packets):
        return [follow(fabric.switch, port, *packet).exit.port for packet in packets]

    return send


@pytest.mark.parametrize("form", ALL_FORMS)
@pytest.mark.parametrize("seed", range(8))
def test_packets_go_where_bgp_and_the_policies_send_them(form, seed):
    rng = random.Random(seed)
    names = "abcdef"[: rng.randint(3, 6)]
    ports = {name: [2 * i + 1, 2 * i + 2][: rng.choice((1, 1, 2))] for i, name in enumerate(names)}
    play(rng, form, ports, 12, through_entries)


@pytest.mark.parametrize("form", ALL_FORMS)
@pytest.mark.parametrize("seed", range(2))
def test_and_so_they_do_in_ipv6(form, seed):
    with in_ipv6():
        test_packets_go_where_bgp_and_the_policies_send_them(form, seed)
