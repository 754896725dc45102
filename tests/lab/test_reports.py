import json

from supercharger_lab.measure import host
from supercharger_lab.measure.outages import Outage
from supercharger_lab.measure.results import Measurement, Result
from supercharger_lab.reports.outages import publish
from supercharger_lab.settings import Settings, Side
from tests.lab.running import needs_lab, page_text

NOON = 1_767_268_800  # 2026-01-01T12:00:00Z


def test_a_report_tells_what_happened_and_keeps_names_as_text(tmp_path, capsys):
    needs_lab()
    logs = tmp_path / "supercharged"
    logs.mkdir()
    (logs / "controller.log").write_text(
        "2026-01-01T12:00:00.090Z WARNING <b>peer</b> is down\n  | a traceback's line\n"
    )
    (logs / "standby.log").write_text("2026-01-01T11:00:00.000Z INFO of an earlier run\n")
    flows = [Outage(100, -5, True), Outage(120, -5, True), Outage(9000, -5, False)]
    steps = [(NOON - 9, "alone: starting"), (NOON - 2, "supercharged: starting")]
    measured = Measurement(flows, 1.5, 0, 50, 0, failed_at=NOON, steps=steps)
    name = '</title><script>alert("$x^$")</script>\x1b\udcff.mrt'
    result = Result("failover", name, 3, Settings("bmv2", tmp_path), {Side.SUPERCHARGED: measured})

    publish(result, as_json=True)

    printed = json.loads(capsys.readouterr().out)
    assert [tuple(event.values()) for event in printed["supercharged"]["timeline"]] == [
        (-2, "lab", "starting"),
        (0, "failure", "times count from here"),
        (0.09, "controller", "<b>peer</b> is down"),
        (0.095, "flows", "the outage is over for 1 of 3"),
        (0.115, "flows", "the outage is over for 2 of 3"),
        (1.5, "router", "its FIB has converged"),
    ]
    page = page_text(tmp_path / "failover.html")
    assert r'</title><script>alert("$x^$")</script>\x1b\udcff.mrt' in page
    assert "<b>peer</b> is down" in page
    assert "1 of the flows never recovered" in page
    assert "the sender fell behind" in page
    assert host.describe(printed["machine"]) in page
