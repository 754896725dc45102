"""Where the product beside a router is worse than the router alone. docs/limits.md names each."""

from tests.core.beside.test_copies import PREFIX, multihomed
from tests.sim.network import IN_P, IN_Q, Q


def test_a_copy_follows_its_route_late():
    site = multihomed()

    site.withdraw("a", PREFIX, settle=False)
    assert (site.exit_alone(IN_P), site.exit_for(IN_P)) == ("b", "a")

    site.settle()
    assert site.exit_for(IN_P) == "b"


def test_a_copy_wins_over_a_route_that_the_router_does_not_report():
    site = multihomed()

    site.routes[PREFIX]["customer"] = site.routes[PREFIX]["a"]._replace(local_pref=300)
    site.run(30)

    assert (site.exit_alone(IN_P), site.exit_for(IN_P)) == ("customer", "a")


def test_an_unprotected_prefix_waits_for_the_router_to_notice_a_port_beyond_the_switch():
    site = multihomed()
    for name in "a", "other":
        site.announce(name, Q)

    site.cut("a")
    site.run(5)
    assert (site.exit_for(IN_P), site.exit_for(IN_Q)) == ("b", "a")

    site.close("a")
    assert site.exit_for(IN_Q) == "other"
