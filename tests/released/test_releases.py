"""What was written against a release, or stored by it, still works."""

import gzip
import shutil
from types import SimpleNamespace

import pytest
from finsy.proto import p4i
from google.protobuf import text_format

from tests.pipeline.rig import KINDS, started
from tests.released import entries, inside, observe
from tests.released.compare import RELEASES, losses, lost_fields, recorded
from tests.released.deployment import Site, supercharger

each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
each_site = pytest.mark.parametrize("name", observe.SITES)


@pytest.fixture
def rig(request):
    yield from started(getattr(request, "param", "embedded"))


@each_release
def test_commands_keep_their_flags_and_defaults(release):
    then, now = recorded(release, "commands"), inside.commands()
    for command, parameters in now.items():
        for name, facts in parameters.items():
            before = then.get(command, {}).get(name)
            if before is None:
                assert command not in then or not facts["required"], f"{command} needs {name} now"
                continue
            # It may take more than it did.
            facts = parameters[name] = dict(facts)
            facts["choices"] = [c for c in before["choices"] if c in (facts["choices"] or [c])]
            facts["repeats"] &= before["repeats"]
            facts["required"] |= before["required"]
            facts["variable"] = before["variable"] and facts["variable"]
            # ExaBGP's API is too slow for a scenario's table. The flag still takes either speaker.
            if command.startswith("supercharger-lab run") and name == "--speaker":
                assert facts["default"] == "builtin"
                facts["default"] = before["default"]
    assert losses(then, now) == []


@each_release
def test_configs_load_with_the_same_values_and_defaults(release, tmp_path):
    now = observe.settings(release / "inputs", tmp_path)
    assert losses(recorded(release, "settings"), now) == []


@pytest.mark.parametrize(
    ("release", "command"),
    [(release, command) for release in RELEASES for command in recorded(release, "offline.fields")],
    ids=lambda value: getattr(value, "name", value),
)
def test_a_command_without_a_controller_keeps_its_json_fields(release, command, tmp_path):
    now = observe.offline_fields(release, tmp_path, command)
    assert lost_fields(recorded(release, "offline.fields")[command], now) == []


@each_release
def test_a_recording_replays_to_the_same_routes(release, tmp_path):
    assert observe.replayed(release / "router.mrt", tmp_path) == recorded(
        release, "router.replayed"
    )


@each_release
@each_site
def test_a_running_controller_keeps_its_json_fields_and_metrics(release, name, rig, tmp_path):
    with Site(rig, release / "inputs", name, tmp_path) as site:
        selftest = observe.fields(supercharger(site.folder, "selftest", site.file))
        site.play()
        metrics = observe.metrics(site)
        now = observe.live_fields(site) | {"selftest": selftest}
    then = recorded(release, f"{name}.fields")
    lost = [f"{c}: {loss}" for c in then for loss in lost_fields(then[c], now[c])]
    assert lost + losses(recorded(release, f"{name}.metrics"), metrics) == []


def as_released(site, release, name, another_build=False):
    """Leave the switch as that release did. Returns what its packets did then."""
    text, program = (
        gzip.decompress((release / f"bmv2.{kind}.gz").read_bytes())
        for kind in ("p4info.txtpb", "json")
    )
    p4info = text_format.Parse(text, p4i.P4Info())
    cookie = int((release / "bmv2.cookie").read_text())
    if another_build:
        renumber(p4info)
    then = recorded(release, f"{name}.forwarding")
    with site.switch() as client:
        pipeline = SimpleNamespace(p4info=p4info, device_config=program)
        client.install(pipeline, cookie=cookie ^ another_build)
        entries.write(client, recorded(release, f"{name}.entries"))
        assert site.forwarding(then) == then
    return then


def renumber(p4info):
    """Give every table and action the id of another, so that only this P4Info can read them."""
    for items in p4info.tables, p4info.actions:
        ids = [item.preamble.id for item in items]
        other = dict(zip(ids, [*ids[1:], ids[0]], strict=True))
        for item in items:
            item.preamble.id = other[item.preamble.id]
        for direct in *p4info.direct_counters, *p4info.direct_meters:
            direct.direct_table_id = other.get(direct.direct_table_id, direct.direct_table_id)
        for table in p4info.tables:
            table.const_default_action_id = other.get(
                table.const_default_action_id, table.const_default_action_id
            )
            for action in table.action_refs:
                action.id = other.get(action.id, action.id)


@each_release
@each_site
@pytest.mark.parametrize("rig", KINDS, indirect=True)
@pytest.mark.parametrize("another_build", [False, True], ids=["as_released", "renumbered"])
def test_each_virtual_next_hop_keeps_its_tag_and_its_exits(
    release, name, rig, another_build, tmp_path
):
    """No neighbour is there, so all that the controller writes comes from the old entries."""
    with Site(rig, release / "inputs", name, tmp_path) as site:
        then = as_released(site, release, name, another_build)
        site.start()
        site.stop()
        with site.switch():
            assert site.forwarding(then) == then
        assert "refused to" not in site.log
        assert "loading the pipeline" in site.log or not another_build

        # What it has written is in the present pipeline, and is good for the next start too.
        site.start()
        site.stop()
        with site.switch():
            assert site.forwarding(then) == then
        assert site.log.count("loading the pipeline") <= 1


@each_release
def test_a_router_gets_the_entries_of_its_cache_file_again(release, rig, tmp_path):
    (file,) = release.glob("cache-*.txt")
    stored = dict(line.split() for line in file.read_text().splitlines()[1:])
    with Site(rig, release / "inputs", "router", tmp_path) as site:
        as_released(site, release, "router")
        shutil.copy(file, tmp_path)
        site.start()
        withdrawn = site.plan["withdrawn"].items()
        site.send_tables(leaving_out={(name, p) for name, prefixes in withdrawn for p in prefixes})
        sent = site.neighbours["small"].first_table
    switch = sent.pop("0.0.0.0/0")
    assert sent == {prefix: switch if hop == "switch" else hop for prefix, hop in stored.items()}
