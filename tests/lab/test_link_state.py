"""A cut link that the switch reports, and single updates on their way to the router."""

import json
import sys

from tests.lab.running import finish, needs_lab

# BFD would need over four minutes, which is longer than the lab waits for the router.
RUN = """
import json, pathlib, sys
from supercharger_lab.inputs import generated
from supercharger_lab.scenarios import failover
from supercharger_lab.settings import Bfd, Settings, Side
from supercharger_lab.infra.switches import default_kind

settings = Settings(
    default_kind(), pathlib.Path(sys.argv[1]), Bfd(1000, 255), 10, 50, (Side.SUPERCHARGED,),
    speaker="builtin", link_state=True,
)
print(json.dumps(failover.run(generated.generate(200), settings, updates=9).as_json()))
"""


def test_flows_recover_without_bfd_and_each_update_is_seen_at_the_router(tmp_path):
    needs_lab()

    result = json.loads(finish([sys.executable, "-c", RUN, tmp_path]).stdout)["supercharged"]

    assert (result["flows"], result["unrecovered"]) == (10, 0)
    assert "port 3 has lost its link" in (tmp_path / "supercharged/controller.log").read_text()
    inside, whole = result["update_ms"]["controller"], result["update_ms"]["peer_to_router"]
    assert inside["count"] == whole["count"] == 9
    assert 0 < inside["median"] < whole["median"]
    usage = result["controller"]
    assert 0 < usage["started"]["cpu_s"] <= usage["converged"]["cpu_s"]
