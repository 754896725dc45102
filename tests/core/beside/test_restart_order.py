from tests.sim.beside import Beside
from tests.sim.network import IN_P, P


def test_a_restart_protects_again_if_the_routers_table_comes_before_the_switch(monkeypatch):
    site = Beside()
    site.announce("a", P)
    site.announce("b", P)
    site.run(1)
    before = dict(site.copies)

    with monkeypatch.context() as patch:
        patch.setattr(site, "connect_switch", lambda: None)
        site.start_controller()
        site.run(1)
    assert before and not site.copies
    site.connect_switch()
    site.run(1)

    assert site.copies == before
    site.freeze_router()
    site.cut("a")
    assert site.exit_for(IN_P) == "b"
