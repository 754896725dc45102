"""The compiler's P4Infos for Tofino, against BMv2's and against their sources."""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest

from supercharger import pipelines
from supercharger.config.tofino import Tofino
from supercharger.core.dataplane.entries import Table
from supercharger.core.l2 import adjacencies
from supercharger.core.routing import next_hops
from supercharger.errors import RunError
from supercharger.pipelines import build as compiled
from supercharger.pipelines import build_tofino, tofino
from supercharger.pipelines.interface import interface, sizes
from tests.tofino.bench import shipped

profiles = pytest.mark.parametrize("profile", tofino.PROFILES)
DOC = Path(__file__).parents[2] / "docs" / "tofino.md"

MAX_STAGES = {"router": 12, "exchange": 12, "beside": 11}
"""Of the chip's 12."""

ONLY_ON_TOFINO = {"table notes", "action notes.NoAction", "meter acl_rule_meter"}
CACHE = {"miss_path", "cache_miss", "traffic_high", "traffic_middle", "traffic_low"}
EXCHANGE = {"arp_sender", "nd_sender", "direct", "outbound_policy", "inbound_policy", "withheld"}
EXCHANGE |= {"shared_tag", "shared_arp", "shared_nd"}
DIFFERENCES = {
    "router": {
        "left out": EXCHANGE | {"link"},
        "added": ONLY_ON_TOFINO | {"meter miss_path_meter"},
        "router bits": 8,
        "meter cell": {"acl_rule.limit", "miss_path.look_up", "miss_path.detour"},
    },
    "exchange": {
        "left out": CACHE | {"learning", "source", "misdirected", "acl_peer", "link"},
        "added": ONLY_ON_TOFINO,
        "router bits": 10,
        "meter cell": {"acl_rule.limit"},
    },
    "beside": {
        "left out": CACHE | EXCHANGE,
        "added": ONLY_ON_TOFINO,
        "router bits": 8,
        "meter cell": {"acl_rule.limit"},
    },
}


def _table(name):
    """IPv6's twin of a table goes with it, and the actions that send on a link go with `link`."""
    return "link" if ".send_on_" in name else name.split()[1].split(".")[0].removesuffix("6")


def stamp(profile):
    return compiled.stamp(tofino.FOLDER, build_tofino.main_of(profile).stem)


@profiles
def test_both_targets_offer_the_same_tables_keys_and_actions_but_for_these(profile):
    listed = DIFFERENCES[profile]
    bmv2, tna = interface(pipelines.load().p4info), interface(shipped(profile))
    assert (bmv2.pop("the architecture"), tna.pop("the architecture")) == ("v1model", "tna")
    assert tna.keys() - bmv2.keys() == listed["added"]
    left_out = {name for name in bmv2 if _table(name) in listed["left out"]}
    assert bmv2.keys() - tna.keys() == left_out
    for name in bmv2.keys() - left_out:
        shape = bmv2[name].replace("router:16", f"router:{listed['router bits']}")
        if name.removeprefix("action ") in listed["meter cell"]:
            shape = f"{shape}, meter_cell:16".removeprefix(", ")
        assert tna[name] == shape, name


@profiles
def test_a_config_without_a_build_attaches_with_the_shipped_p4info(profile):
    assert interface(shipped(profile)) == tofino.expected(profile)
    assert tofino.load(Tofino(profile=profile)) == pipelines.Pipeline(shipped(profile), b"")


@profiles
def test_stratum_is_sent_no_field_that_it_cannot_parse_after_a_restart(profile, build):
    pipeline = tofino.load(Tofino(build=str(build), profile=profile))
    assert pipeline.device_config
    assert "initial_default_action" not in str(pipeline.p4info)


@profiles
def test_the_sources_are_those_that_were_compiled(profile):
    sources = compiled.source_hash(build_tofino.main_of(profile))
    assert stamp(profile)["sources"] == sources, "stale: run make tofino COMMIT=1"


@profiles
def test_each_profile_keeps_to_its_budget_of_stages(profile):
    assert stamp(profile)["stages"] <= MAX_STAGES[profile]


def test_the_docs_give_what_the_compiler_used():
    for row, key in ("stages", "stages"), ("SRAM blocks", "sram"), ("TCAM blocks", "tcam"):
        figures = " | ".join(str(stamp(profile)[key]) for profile in tofino.PROFILES)
        assert f"| {row} | {figures} |" in DOC.read_text()


@profiles
def test_the_tables_have_room_for_the_engines_own_limits(profile):
    room = sizes(shipped(profile))
    assert room[Table.NEXT_HOP] >= next_hops.MAX_NEXT_HOPS
    assert room[Table.BRIDGE] >= adjacencies.MAX_STATIONS + room[Table.TAG]


@profiles
def test_the_stages_are_bmv2s_own_files(profile):
    only_here = compiled.sources(build_tofino.main_of(profile)) - compiled.sources(compiled.MAIN)
    assert {path.name for path in only_here} == {"tofino.p4", f"tofino_{profile}.p4"}


def compiler_giving(folder, *states):
    """A command that puts out this build, with these states in its parser."""
    memory = {
        "memory_type": "sram",
        "memory_units_and_vpns": [{"memory_units": [2, 3]}],
        "spare_bank_memory_unit": 4,
    }
    stages = [{"stage_number": n, "memory_resource_allocation": memory} for n in (0, 1)]
    context = {
        "compiler_version": "1.2 (SHA)",
        "parser": {"ingress": [{"parser_name": name} for name in states]},
        "tables": [{"stage_tables": [*stages, {"stage_number": 4}]}],
    }
    (folder / tofino.CONTEXT).write_text(json.dumps(context))
    shutil.move(folder / tofino.P4INFO, folder / "p4info.txt")
    copy = "shutil.copytree(sys.argv[1], sys.argv[sys.argv.index('-o') + 1], dirs_exist_ok=True)"
    return [sys.executable, "-c", f"import shutil, sys; {copy}", str(folder)]


def test_a_build_is_committed_with_its_sources_and_its_resources(build, tmp_path, monkeypatch):
    p4info, sources = shipped(), stamp("router")["sources"]
    compiler = compiler_giving(build / "router", "start", "ethernet", "ipv4")
    monkeypatch.setattr(tofino, "FOLDER", tmp_path)
    build_tofino.compile_profile(compiler, "router", tmp_path / "with space")
    build_tofino.commit("router", tmp_path / "with space")
    assert tofino.load(Tofino()).p4info == p4info
    assert stamp("router") == {"sources": sources, "p4c": "1.2", "stages": 5, "sram": 6, "tcam": 0}


def test_a_build_whose_parser_has_lost_its_branches_is_not_kept(build, tmp_path):
    compiler = compiler_giving(build / "router", "$init_match", "from_controller")
    with pytest.raises(RunError, match="dropped every branch of the parser"):
        build_tofino.compile_profile(compiler, "router", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.skipif(not os.environ.get("P4C"), reason="P4C names no compiler for Tofino")
@pytest.mark.timeout(1800)
@profiles
def test_compiling_again_gives_the_same(profile, tmp_path):
    compiler = build_tofino.find_compiler(os.environ["P4C"])
    build_tofino.compile_profile(compiler, profile, tmp_path / profile)
    p4info = tofino.load(Tofino(build=str(tmp_path), profile=profile)).p4info
    assert (interface(p4info), sizes(p4info)) == (tofino.expected(profile), sizes(shipped(profile)))
