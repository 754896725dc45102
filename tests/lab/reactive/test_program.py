"""The committed output of p4c belongs to the reactive program's source."""

from supercharger_lab.reactive.session import SOURCE
from tests.pipeline import test_compiled as compiled


def test_the_source_is_the_one_that_was_compiled():
    compiled.test_the_sources_are_those_that_were_compiled(SOURCE, SOURCE.parent)


@compiled.needs_p4c
def test_compiling_again_gives_the_same(tmp_path):
    compiled.test_compiling_again_gives_the_same(SOURCE, SOURCE.parent, tmp_path)
