"""An exchange with a standby and two switches, on real daemons."""

from supercharger_lab.addresses import PREFERRED
from supercharger_lab.exchange import steering
from supercharger_lab.exchange.lab import SECOND, ExchangeLab
from supercharger_lab.infra import isolation
from supercharger_lab.infra.redundancy import SWITCH, Redundancy
from supercharger_lab.inputs import flows, generated
from supercharger_lab.scenarios.exchange import ranked
from supercharger_lab.settings import Bfd, Settings, Side
from tests.lab.running import needs_lab


def exits_after_each_fault(folder):
    table = generated.generate(200)
    (flow,) = flows.choose(table.shared(), table.prefixes(), 1)
    settings = Settings("embedded", folder, Bfd(500, 6), speaker="builtin")
    shape = Redundancy(standby=True, two_switches=True)
    lab = ExchangeLab(Side.SUPERCHARGED, ranked(table, flow.prefix), settings, shape)
    expected = lab.next_hops(table.preferred.routes, flow.prefix)
    lab.join(expected)
    primary, standby = lab.controllers

    def exits():
        return steering.exits(lab, flow.address, (22, 80, 4322))

    found = [exits()]
    primary.kill()
    lab.processes.wait("the standby to take over", standby.is_primary)
    lab.converge(expected)
    found.append(exits())
    lab.processes.wait("both switches", standby.switches_are_well)
    lab.network.arm_aggregates()
    lab.datapaths.kill(SWITCH)
    lab.network.flood_on_second(SECOND, on=True)
    found.append(exits())
    failures = sum(peer["failures"] for peer in standby.ask("peers")["peers"])
    lab.network.cut(PREFERRED)
    lab.processes.wait("port 80 to leave B", lambda: standby.ask("peers")["peers"][1]["failures"])
    return [*found, exits()], failures


def test_policies_and_failover_outlast_a_controller_and_then_a_switch(tmp_path):
    needs_lab()
    (*before, without_b), failures = isolation.run(exits_after_each_fault, tmp_path)
    assert before == [{"22": "C1", "80": "B", "4322": "C2"}] * 3
    assert (without_b, failures) == ({"22": "C1", "80": "C1", "4322": "C2"}, 0)
