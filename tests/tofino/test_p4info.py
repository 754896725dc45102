"""The TNA sources against BMv2's interface, and a shipped P4Info against the sources."""

import json
import os

import pytest

from supercharger import pipelines
from supercharger.config.tofino import Tofino
from supercharger.core import hops, stations
from supercharger.core.stages import Table
from supercharger.pipelines import build as compiled
from supercharger.pipelines import build_tofino, tofino
from supercharger.pipelines.interface import interface, sizes
from tests.tofino.derived import derived

profiles = pytest.mark.parametrize("profile", tofino.PROFILES)


def stale():
    """The profiles whose shipped P4Info is not from today's sources."""
    mains = {p: build_tofino.main_of(p) for p in tofino.PROFILES if tofino.shipped(p).exists()}
    return [
        profile
        for profile, main in mains.items()
        if compiled.stamp(tofino.FOLDER, main.stem)["sources"] != compiled.source_hash(main)
    ]


@profiles
def test_the_sources_differ_from_bmv2_only_as_the_controller_expects(profile):
    assert interface(derived(profile)) == tofino.expected(profile)


@profiles
def test_the_tables_have_room_for_the_engines_own_limits(profile):
    room = sizes(derived(profile))
    assert room[Table.NEXT_HOP] >= hops.MAX_NEXT_HOPS
    assert room[Table.BRIDGE] >= stations.MAX_STATIONS + room[Table.TAG]


@profiles
def test_the_stages_are_bmv2s_own_files(profile):
    only_here = compiled.sources(build_tofino.main_of(profile)) - compiled.sources(compiled.MAIN)
    assert {path.name for path in only_here} == {"tofino.p4", f"tofino_{profile}.p4"}


def test_a_shipped_p4info_is_used_and_goes_stale_with_its_sources(build, tmp_path, monkeypatch):
    assert stale() == [], "run make tofino COMMIT=1"
    monkeypatch.setattr(tofino, "FOLDER", tmp_path)
    (build / "router" / tofino.CONTEXT).write_text(json.dumps({"compiler_version": "1.2 (SHA)"}))
    build_tofino.commit("router", build / "router")
    assert (stale(), tofino.load(Tofino())) == ([], pipelines.Pipeline(derived(), b""))
    monkeypatch.setattr(compiled, "source_hash", lambda main: "edited")
    assert stale() == ["router"]


@pytest.mark.skipif(not os.environ.get("P4C"), reason="P4C names no compiler for Tofino")
@pytest.mark.timeout(1800)
@profiles
def test_the_compiler_gives_what_the_controller_expects(profile, tmp_path):
    build_tofino.compile_profile(build_tofino.find_compiler(os.environ["P4C"]), profile, tmp_path)
    p4info = pipelines.read_p4info(tmp_path / tofino.P4INFO)
    assert (interface(p4info), sizes(p4info)) == (tofino.expected(profile), sizes(derived(profile)))
