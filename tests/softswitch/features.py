"""The test program, which uses what Supercharger's own pipeline does not."""

from pathlib import Path

from supercharger import pipelines
from tests.pipeline.client import group, session
from tests.pipeline.rig import PORTS

PIPELINE = pipelines.read(Path(__file__).parent / "program", "features")
MARKER_GROUP = 9


def set_up(rig):
    rig.reset(PIPELINE)
    rig.client.insert(
        group(MARKER_GROUP, PORTS),
        group(1, [(3, 5), (3, 6), (4, 7)]),
        group(2, []),
        session(1, [(4, 8)]),
    )
