"""A running site is moved in and out, with real routers and the lines of `config router`."""

import signal
import time

import pytest

from supercharger_lab.addresses import BACKUP, PREFERRED
from supercharger_lab.infra import isolation
from supercharger_lab.measure.fib import VIRTUAL
from tests.cli.command import answer
from tests.routers.deployment import needs_routers
from tests.routers.running_site import CUSTOMER, CUSTOMERS_PREFIX, RunningSite

SHORT_HOLD_TIME = "hold_time_s = 6"
BFD = "hold_time_s = 600\nbfd = { interval_ms = 300, multiplier = 10 }"


def in_and_out(folder, router, routes_from, guard):
    site = RunningSite(folder, router, routes_from)
    lab = site.lab
    assert "(64496, 64999)" in dict(site.told(PREFERRED))[CUSTOMERS_PREFIX]
    assert "(64496, 64496, 64496, 64999)" in dict(site.told(BACKUP))[CUSTOMERS_PREFIX]
    assert len(site.told(CUSTOMER)) > 512

    def unnoticed(step):
        time.sleep(0.5)
        site.wait(f"the flows after {step}", site.flows_take_the_routers_exits, limit_s=10)
        assert (step, site.probes.sample().packets()["lost"], list(site.news())) == (step, 0, [])

    def session():
        return controller.ask("peers")["routers"][0]

    lab.move_in(lambda text: text.replace("routes_from", f"{guard}\nroutes_from"))
    controller = lab.controller
    site.wait_for_copies()
    site.wait("tagged packets", lambda: any(t["packets"] for t in controller.ask("tags")["tags"]))
    unnoticed("moving in")

    site.wait("BFD", lambda: session()["bfd"] != "down")
    time.sleep(2)  # BFD leaves its slow timers.
    site.signal(signal.SIGSTOP, with_children=guard == BFD)
    site.wait_for_own_routes()
    unnoticed("a hang")
    site.signal(signal.SIGCONT, with_children=guard == BFD)
    site.wait_for_copies()
    unnoticed("waking")

    controller.kill()
    moments = {
        "at its start": lambda: True,
        "with its first copies": lambda: session()["protected"],
        "with the router's first tags": lambda: site.next_hops()[VIRTUAL],
    }
    for moment, has_come in moments.items():
        site.wait_for_own_routes()
        controller.start()
        site.wait(moment, has_come, limit_s=40, every_s=0.001)
        controller.kill()
        unnoticed(f"kill -9 {moment}")

    site.wait_for_own_routes()
    controller.start()
    site.wait_for_copies()
    assert answer("drain")["drained"]
    assert VIRTUAL not in site.next_hops()
    answer("drain", "--undo")
    site.wait_for_copies()
    unnoticed("drain")
    site.stop_controller()
    site.wait_for_own_routes()
    unnoticed("moving out")


@pytest.mark.parametrize(
    ("router", "routes_from", "guard"),
    [("frr", "bmp", BFD), ("bird", "add-path", SHORT_HOLD_TIME)],
    ids=["frr", "bird"],
)
def test_nobody_notices_us_come_crash_hang_and_go(router, routes_from, guard, tmp_path):
    needs_routers("vtysh")
    isolation.run(in_and_out, tmp_path, router, routes_from, guard)
