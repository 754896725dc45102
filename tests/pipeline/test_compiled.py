"""The committed output of p4c belongs to the committed sources."""

import json
import shutil
from pathlib import Path

import pytest

from supercharger import pipelines
from supercharger.errors import InputError
from supercharger.pipelines import build, generate_schema
from tests.needs import needs_p4c

FEATURES = Path(__file__).parents[1] / "softswitch" / "program" / "features.p4"
STALE = "stale: run python -m supercharger.pipelines.build {}"

programs = pytest.mark.parametrize(
    ("main", "folder"),
    [(build.MAIN, pipelines.FOLDER), (FEATURES, FEATURES.parent)],
    ids=["pipeline", "features"],
)


def interface(p4info):
    """What a controller relies on, and every version of p4c agrees about."""
    return (
        {
            t.preamble.name: (t.size, [(k.name, k.bitwidth, k.match_type) for k in t.match_fields])
            for t in p4info.tables
        },
        {a.preamble.name: [(p.name, p.bitwidth) for p in a.params] for a in p4info.actions},
    )


@programs
def test_the_sources_are_those_that_were_compiled(main, folder):
    assert build.stamp(folder, main.stem)["sources"] == build.source_hash(main), STALE.format(main)


@needs_p4c
@programs
def test_compiling_again_gives_the_same(main, folder, tmp_path):
    build.build(main, tmp_path)
    fresh, committed = pipelines.read(tmp_path, main.stem), pipelines.read(folder, main.stem)
    assert interface(fresh.p4info) == interface(committed.p4info), STALE.format(main)
    if build.stamp(tmp_path, main.stem)["p4c"] == build.stamp(folder, main.stem)["p4c"]:
        assert fresh.p4info == committed.p4info, STALE.format(main)
        assert json.loads(fresh.device_config) == json.loads(committed.device_config)


def test_the_schema_is_that_of_the_compiled_pipeline():
    fresh = generate_schema.generate(pipelines.load().p4info)
    assert generate_schema.SCHEMA.read_text() == fresh, STALE.format("")


def test_the_hash_follows_every_stage_but_not_line_ends(tmp_path):
    copy = shutil.copytree(build.MAIN.parents[1], tmp_path / "p4src")
    main, stage = copy / "targets" / build.MAIN.name, copy / "stages" / "tag.p4"
    stage.write_bytes(stage.read_text().replace("\n", "\r\n").encode())
    assert build.source_hash(main) == build.source_hash(build.MAIN)
    stage.write_text(stage.read_text().replace("exact", "ternary"))
    assert build.source_hash(main) != build.source_hash(build.MAIN)


@needs_p4c
def test_a_program_that_does_not_compile_is_named_with_its_line(tmp_path):
    (tmp_path / "wrong.p4").write_text("\nconst bit<8> x = ;\n")
    with pytest.raises(InputError, match=r"wrong\.p4\(2\)"):
        build.build(tmp_path / "wrong.p4", tmp_path)
    assert not list(tmp_path.glob("*.json"))


def test_the_pipeline_names_its_architecture_and_no_path():
    pipeline = pipelines.load()
    assert pipeline.p4info.pkg_info.arch == "v1model"
    assert b'"/' not in pipeline.device_config
