"""The committed JSON does to a packet what p4c's own does."""

import json
from contextlib import suppress
from types import SimpleNamespace

import pytest
from finsy.proto import p4r

from supercharger import pipelines
from supercharger.pipelines import build
from supercharger_lab.softswitch.device import Device
from supercharger_lab.softswitch.status import Refusal
from tests.needs import needs_p4c
from tests.pipeline import network
from tests.pipeline.client import INSERT, Client, entity
from tests.pipeline.rig import PORTS
from tests.softswitch.test_differential import Dice

pytestmark = needs_p4c


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(build, "optimise", lambda program: None)
        build.build(build.MAIN, folder)
    return pipelines.read(folder, build.MAIN.stem), pipelines.load()


class Switch(Client):
    """The embedded switch, with neither ports nor gRPC."""

    def __init__(self, pipeline):
        self.p4info, self.sent = pipeline.p4info, []
        config = p4r.ForwardingPipelineConfig(
            p4info=pipeline.p4info, p4_device_config=pipeline.device_config
        )
        self.device = Device(config, lambda *out: self.sent.append(out))

    def insert(self, *messages):
        for message in messages:
            self.device.write(INSERT, entity(message))


def outcome(pipeline, seed):
    dice, switch = Dice(seed), Switch(pipeline)
    network.set_up(SimpleNamespace(client=switch, reset=lambda pipeline: None))
    for _ in range(8):
        for table in [*switch.p4info.tables] * 4:
            entry = dice.entry(switch, table)
            with suppress(Refusal):  # the dice repeat keys
                switch.insert(entry)
        for _ in range(150):
            switch.device.program.receive(dice.choice(PORTS), dice.frame())
    return switch.sent


@pytest.mark.parametrize("seed", range(6))
def test_random_packets_meet_the_same_fate(both, seed):
    plain, optimised = (outcome(pipeline, seed) for pipeline in both)
    assert optimised == plain
    assert len(plain) > 100


def test_bmv2_has_a_third_fewer_fields_to_clear(both):
    plain, optimised = (
        len(kind["fields"])
        for pipeline in both
        for kind in json.loads(pipeline.device_config)["header_types"]
        if kind["name"].startswith("scalars")
    )
    assert optimised < plain * 2 / 3
