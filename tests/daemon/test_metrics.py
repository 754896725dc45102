import asyncio
import json
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from supercharger.config.monitoring import Recording
from supercharger.config.policy import RpkiConfig
from supercharger.core.dataplane.entries import Table
from supercharger.daemon import metrics
from supercharger.daemon.links import link_to
from supercharger.daemon.metrics import Metrics
from supercharger.daemon.recorder import Recorder
from supercharger.flows.collector import Collector
from supercharger.rpki.feed import RpkiFeed
from supercharger.switch.primary import SwitchLink
from tests.core.cache.small_fib import MISS_SWITCH, SmallFib
from tests.core.exchange.test_exchange import running
from tests.needs import needs_program
from tests.sim.beside import Beside
from tests.sim.network import Network, Q, many, multihomed

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"
SWITCH = "127.0.0.1:9559"


class Watched:
    def __init__(self, network):
        self.network = network
        self.link = link_to(network.engine, 0, print)
        self.link.counters.drops = lambda recent: asyncio.sleep(0, {"unknown_tag": 3})
        recorder = Recorder(Recording(directory="unused"), network.engine)
        self.metrics = Metrics(network.engine, [self.link], recorder)

    def page(self):
        return asyncio.run(self.metrics.render()).decode()

    def scrape(self):
        return samples(self.page())


def samples(page):
    """Values by the name without its prefix, and the labels' values in their names' order."""
    return {
        (s.name.removeprefix("supercharger_"), *dict(sorted(s.labels.items())).values()): s.value
        for family in text_string_to_metric_families(page)
        for s in family.samples
    }


def everything():
    """A controller with a cache and a miss switch, in which every metric has a sample."""
    network = SmallFib(5, "ab", router=MISS_SWITCH, a="local_pref = 200\necho = {}")
    for name in "ab":
        network.announce(name, *many(40)[::2])
    network.announce("a", Q, path=[64500, 64496])
    network.cache.traffic.add("netflow", [(prefix >> 8, 1000) for prefix in many(40)[::2]])
    network.run(30)
    watched = Watched(network)
    watched.link.counters.packets = lambda _, recent: asyncio.sleep(
        0, {network.cache.misses.path_key: 7}
    )
    feed = RpkiFeed(RpkiConfig(file="vrps.json"), print)
    feed._fresh_at = 0
    watched.metrics.watch_rpki(feed)
    collector = Collector(0, 0, [], print)
    collector.counts["flows"] += 20
    miss_link = SwitchLink(network.cache.miss_switch.settings, network.cache.miss_switch, 0, print)
    watched.metrics.watch_caches(collector, {network.cache.miss_switch: miss_link})
    return watched


def test_the_cache_shows():
    watched = everything()
    found = watched.scrape()
    assert found["fib_entries", "edge"] == len(watched.network.router.fib) > 1
    assert found["fib_size", "edge"] == 5
    assert [n for key, n in found.items() if key[0] == "rejected_routes"] == [1]
    assert 0.5 < found["cache_miss_ratio", "edge"] < 1
    assert found["missed_packets_total", "edge", SWITCH] == 7
    assert found["collector_input_total", "flows"] == 20
    assert found["table_entries", SWITCH, "cache_miss"] == 0
    assert found["table_entries", "127.0.0.1:9560", "cache_miss"] >= 20


def test_a_failure_shows():
    network = multihomed()
    network.announce("a", *many(3))
    network.announce("b", Q, path=[64501, 64496])
    watched = Watched(network)
    before = {
        ("prefixes", "edge"): 4,
        ("protected_prefixes", "edge"): 1,
        ("virtual_next_hops", "edge"): 1,
        ("virtual_next_hops_free", "edge"): 511,
        ("table_entries", SWITCH, "backup_group"): 1,
        ("routes", "a"): 4,
        ("session_up", "a"): 1,
        ("bfd_up", "a"): 1,
        ("ignored_routes_total", "b", "own_as"): 1,
        ("dropped_packets_total", "unknown_tag", SWITCH): 3,
    }
    assert watched.scrape().items() >= before.items()

    network.fail("a")
    after = {
        ("prefixes", "edge"): 1,
        ("protected_prefixes", "edge"): 0,
        ("session_up", "a"): 0,
        ("session_up", "b"): 1,
        ("bfd_up", "a"): 0,
        ("failures_total", "a"): 1,
        ("bfd_failures_total", "a"): 1,
    }
    assert watched.scrape().items() >= after.items()
    network.connect("a")
    assert watched.scrape()["held_down", "a"] == 1


def test_an_exchange_shows_each_participants_virtual_next_hops():
    fabric = running("")
    answered = Counter(
        router
        for (router, _), action in fabric.engine.tables.wanted[Table.ARP_RESPONDER].items()
        if router and action.name == "answer_with"
    )
    found = Watched(fabric).scrape()
    assert answered
    for participant in fabric.engine.role.participants:
        used = answered[participant.number]
        assert found["virtual_next_hops", participant.name] == used
        assert 0 < found["virtual_next_hops_free", participant.name] <= 512 - used


def test_the_role_shows():
    alone, paired = Network(), Network(extra='[standby]\npartner = "10.0.0.3"', start=False)
    assert [Watched(network).scrape()["primary",] for network in (alone, paired)] == [1, 0]


def test_a_reroute_shows():
    network, prefixes = Network("ab"), many(3000)
    network.announce("a", *prefixes, path=[64500, 64510, 64511])
    network.announce("a", *many(3000, start=3000), path=[64500, 64510])
    network.announce("b", *prefixes, path=[64501, 64509, 64511])
    network.run(3)
    watched = Watched(network)
    assert watched.scrape()["reroutes",] == 0
    network.withdraw("a", *prefixes[:2600])
    assert watched.scrape().items() >= {("reroutes",): 1, ("inferences_total",): 1}.items()


def test_names_stay_text_and_long_families_stay_whole(monkeypatch):
    monkeypatch.setattr(metrics, "_SAMPLES_A_SLICE", 2)
    extra = "[[peer]]\nname = 'x\"} 1 # \\n Zürich'\naddress = '10.0.0.21'\nasn = 64509"
    page = Watched(Network(extra=extra, start=False)).page()
    names = {key[1] for key in samples(page) if key[0] == "session_up"}
    assert names == {"edge", "a", "b", "c", 'x"} 1 # \\n Zürich'}
    assert page.count("# TYPE supercharger_session_up ") == 1


def test_a_scrape_takes_as_many_steps_for_a_large_table_as_for_a_small_one():
    def steps(prefixes):
        network = Network("ab", extra="[swift]\nenabled = false")
        for number, prefix in enumerate(many(prefixes)):
            for name in "ab":
                network.announce(name, prefix, med=number, settle=False)
        network.settle()
        watched, lines = Watched(network), []

        def trace(frame, *_):
            if "supercharger" in frame.f_globals["__name__"]:
                lines.append(None)
                return trace

        previous = sys.gettrace()
        sys.settrace(trace)
        try:
            watched.page()
        finally:
            sys.settrace(previous)
        return len(lines)

    assert steps(500) == steps(5) > 100


def test_a_switch_that_hangs_costs_only_its_counters(monkeypatch):
    monkeypatch.setattr(metrics, "SWITCH_TIMEOUT_S", 0.01)
    watched = everything()
    watched.link.counters.drops = lambda recent: asyncio.Event().wait()
    names = {key[0] for key in watched.scrape()}
    assert "prefixes" in names and "dropped_packets_total" not in names


def dashboard_queries():
    panels = json.loads((EXAMPLES / "grafana.json").read_text())["panels"]
    return [target["expr"] for panel in panels for target in panel["targets"]]


@pytest.mark.parametrize("file", ["alerts.yml", "grafana.json"])
def test_the_examples_name_only_metrics_and_labels_that_exist(file):
    text = (EXAMPLES / file).read_text()
    found = [s for f in text_string_to_metric_families(everything().page()) for s in f.samples]
    named = set(re.findall(r"\b(?:supercharger|process)_\w+", text))
    assert len(named) > 10
    assert named <= {sample.name for sample in found}
    labels = {"instance", *(label for sample in found for label in sample.labels)}
    assert set(re.findall(r"(?:\{\{|\$labels\.)(\w+)", text)) <= labels


def test_every_metric_is_documented():
    pages = everything().page() + Watched(Beside()).page()
    exposed = set(re.findall(r"# TYPE supercharger_(\w+)", pages))
    manual = (ROOT / "docs" / "monitoring.md").read_text()
    table = manual.partition("| metric |")[2].partition("\n\n")[0]
    first_cells = "".join(row.split("|")[1] for row in table.splitlines()[2:])
    assert set(re.findall(r"`(\w+)`", first_cells)) == exposed


def promtool(*arguments, **keys):
    command = [needs_program("promtool"), *arguments]
    done = subprocess.run(command, capture_output=True, text=True, **keys)
    assert done.returncode == 0, done.stdout + done.stderr


def test_prometheus_accepts_the_page_and_the_dashboards_queries(tmp_path):
    promtool("check", "metrics", input=everything().page())
    queries = [query.replace("$__rate_interval", "1m") for query in dashboard_queries()]
    rules = [{"record": f"panel:query{n}", "expr": query} for n, query in enumerate(queries)]
    (tmp_path / "rules.yml").write_text(json.dumps({"groups": [{"name": "x", "rules": rules}]}))
    promtool("check", "rules", tmp_path / "rules.yml", EXAMPLES / "alerts.yml")


def values(page):
    return dict(line.rsplit(" ", 1) for line in page.splitlines() if line[0] != "#")


def firing(minute, *alerts, among=".+"):
    expected = [{"labels": f'{{alertname="Supercharger{a}"}}', "value": 1} for a in alerts]
    query = f'count by (alertname) (ALERTS{{alertstate="firing", alertname=~"{among}"}})'
    return {"expr": query, "eval_time": f"{minute}m", "exp_samples": expected}


def check_alerts(folder, series, checks):
    case = {"interval": "1m", "input_series": series, "promql_expr_test": checks}
    plan = {"rule_files": [str(EXAMPLES / "alerts.yml")], "tests": [case]}
    (folder / "plan.yml").write_text(json.dumps(plan))
    promtool("test", "rules", folder / "plan.yml")


def test_alerts_are_silent_while_all_is_well_and_fire_after_a_failure(tmp_path):
    network = multihomed()
    watched = Watched(network)
    healthy = watched.page()
    network.fail("a")
    watched.link.on_failover(0.08)
    watched.link.refusals += 1

    before = values(healthy)
    series = [
        {"series": name, "values": f"{before[name]}+0x30 {value}+0x30"}
        for name, value in values(watched.page()).items()
    ]

    checks = [
        firing(29),
        firing(35, "SessionDown", "SlowFailover", "WritesRefused"),
        firing(55, "SessionDown", "ProtectionLow"),
    ]
    check_alerts(tmp_path, series, checks)


@pytest.mark.parametrize(
    ("armed", "stopped", "up", "alerts"),
    [(1, 0, 1, []), (0, 0, 1, ["EchoesNotArmed"]), (0, 1, 1, ["EchoesStopped"]), (0, 1, 0, [])],
)
def test_alerts_on_echoes_fire_only_while_the_session_is_up(armed, stopped, up, alerts, tmp_path):
    """The labels are those of a real page, on which the metrics must match each other."""
    wanted = {"echo_armed": armed, "echo_stopped": stopped, "session_up": up}
    series = [
        {"series": name, "values": f"{value}+0x10"}
        for name in values(everything().page())
        for metric, value in wanted.items()
        if name.startswith(f"supercharger_{metric}{{")
    ]
    among = "SuperchargerEchoes.*"
    check_alerts(tmp_path, series, [firing(1, among=among), firing(9, *alerts, among=among)])


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
def test_systemd_accepts_the_unit(tmp_path):
    unit = (EXAMPLES / "supercharger.service").read_text()
    path = tmp_path / "supercharger.service"
    path.write_text(re.sub(r"/usr/local/bin/supercharger|/bin/kill", sys.executable, unit))
    done = subprocess.run(["systemd-analyze", "verify", path], capture_output=True, text=True)
    assert done.returncode == 0 and path.name not in done.stderr, done.stderr
