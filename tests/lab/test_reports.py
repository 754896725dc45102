import json

from supercharger_lab.measure import host, timeline
from supercharger_lab.measure.outages import Outage
from supercharger_lab.measure.results import Measurement, Result
from supercharger_lab.measure.timeline import Event
from supercharger_lab.reports import page, plots
from supercharger_lab.reports.outages import contents, publish
from supercharger_lab.settings import WITH_ECHOES, Settings, Side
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
    text = page_text(tmp_path / "failover.html")
    assert r'</title><script>alert("$x^$")</script>\x1b\udcff.mrt' in text
    assert "<b>peer</b> is down" in text
    assert "1 of the flows never recovered" in text
    assert "the sender fell behind" in text
    assert host.describe(printed["machine"]) in text


def test_the_timelines_of_both_sides_have_one_scale(tmp_path, monkeypatch):
    needs_lab()
    drawn = []
    monkeypatch.setattr(page, "plot", lambda figure, _: drawn.append(figure.axes[0]))
    sides = {
        Side.ALONE: Measurement([Outage(5000, -5, True)], 5, 0, 10, 0),
        Side.SUPERCHARGED: Measurement([Outage(90, -8, True)], 5, 0, 10, 0),
    }
    result = Result("failover", "generated", 1, Settings("bmv2", tmp_path), sides)

    timelines = {
        Side.ALONE: [Event(-2, "lab", "starting"), Event(5, "router", "converged")],
        Side.SUPERCHARGED: [Event(-3, "lab", "starting"), Event(1, "router", "converged")],
    }

    parts = [part for part in contents(result, timelines) if part is not None]

    tracks = [part[0][-1].text for part in parts if part.get("class") == "timeline"]
    assert tracks == ["in these 8.00 s"] * 2

    alone, ours = (axes.get_xlim() for axes in drawn[1:])
    assert alone == ours
    assert ours[0] < -8
    assert ours[1] > 4995


def test_a_late_pause_of_the_sender_is_not_drawn_as_the_outage(tmp_path, monkeypatch):
    needs_lab()
    drawn = []
    monkeypatch.setattr(page, "plot", lambda figure, text: drawn.append((figure.axes[0], text)))

    def report(late_gap_ms):
        flows = [Outage(11.5, -1, True), Outage(late_gap_ms, 14_000, True)]
        sides = {WITH_ECHOES: Measurement(flows, 0, 0, 11, 0)}
        happened = timeline.of(WITH_ECHOES, sides[WITH_ECHOES], tmp_path)
        result = Result("failover", "generated", 1, Settings("bmv2", tmp_path), sides)
        list(contents(result, {WITH_ECHOES: happened}))
        axes, caption = drawn[-1]
        return happened[-1].at_s > 14, axes.get_xlim()[1] > 14_000, "sender" in caption

    assert report(late_gap_ms=12) == (False, False, True)
    assert report(late_gap_ms=300) == (True, True, False)


def test_patient_bfd_is_suggested_only_to_a_run_without_it(tmp_path):
    def doubts(**keys):
        stalled = Measurement([Outage(90, 0, True)], 1, 0, 10, 0, stolen_share=0.2)
        settings = Settings("bmv2", tmp_path, **keys)
        return " ".join(Result("failover", "", 1, settings, {Side.ALONE: stalled}).doubts())

    assert "--patient-bfd" in doubts()
    assert "20%" in doubts(patient_bfd=True)
    assert "--" not in doubts(patient_bfd=True)


def test_the_legend_of_three_runs_fits_the_plot(tmp_path):
    measured = Measurement([Outage(20_000, 0, True)], 20, 0, 10, 0)
    sides = dict.fromkeys((*Side, WITH_ECHOES), measured)
    figure = plots.recovery(Result("failover", "", 1, Settings("bmv2", tmp_path), sides))
    figure.draw_without_rendering()
    assert figure.legends[0].get_window_extent().width <= figure.bbox.width
