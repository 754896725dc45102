"""Loading a pipeline over another, on both switches."""

import asyncio

import pytest

from supercharger import config, pipelines
from supercharger.switch.client import EPOCH, Client
from supercharger_lab.infra.switches import CPU_PORT
from tests.pipeline import network
from tests.pipeline.client import group, session
from tests.pipeline.rig import KINDS, started


@pytest.fixture(params=KINDS)
def rig(request):
    yield from started(request.param)


def test_the_old_pipelines_ports_get_no_copies_of_a_flood(rig):
    async def reload():
        client = Client(config.Switch.model_construct(grpc=rig.address))
        await client.look_on()
        await client.claim(1)
        await client.load_pipeline(pipelines.load())
        await client.close()

    network.set_up(rig)
    asyncio.run(reload())
    with rig.connect(3 * EPOCH) as rig.client:
        rig.client.insert(group(1, [1, 2]), session(1, [CPU_PORT]))
        broadcast = b"\xff" * 6 + bytes.fromhex("00005e005301 88b5") + bytes(46)
        assert rig.exchange(1, broadcast) == {2: [broadcast]}
