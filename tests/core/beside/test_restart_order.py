import pytest

from supercharger.model.events import Update
from supercharger.model.routes import Attributes
from tests.sim.beside import Beside, address_of
from tests.sim.network import IN_P, P, as_prefixes


def test_a_restart_protects_again_if_the_routers_table_comes_before_the_switch():
    site = Beside()
    site.announce("a", P)
    site.announce("b", P)
    site.run(1)
    before = dict(site.copies)

    site.start_controller(switch=False)
    site.run(1)
    assert before and not site.copies
    site.connect_switch()
    site.run(1)

    assert site.copies == before
    site.freeze_router()
    site.cut("a")
    assert site.exit_for(IN_P) == "b"


@pytest.mark.parametrize("add_path", [True, False])
def test_bmp_without_local_preferences_is_a_fault_only_if_add_path_does_not_follow(add_path):
    site = Beside(routes_from="bmp", add_path=add_path, start=False)
    site.monitor()
    site.report(
        "a", Update(address_of("a"), Attributes(address_of("a"), (64500,)), as_prefixes([P]))
    )
    site.connect()
    site.run(1)
    assert any("local preference" in notice for notice in site.notices) != add_path
