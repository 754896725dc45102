"""From a real validator, or a file, to where a packet goes."""

import asyncio
import json
import struct
from contextlib import asynccontextmanager

import pytest

from supercharger.config.policy import RpkiConfig
from supercharger.model.addresses import parse_prefix
from supercharger.rpki import feed as feeds
from supercharger.rpki.feed import RpkiFeed
from tests.rpki.validator import StayRtr, free_port, write_json
from tests.sim.network import IN_P, Network, P
from tests.waiting import until

RULE = '[[policy.import_rules]]\nrpki = "invalid"\naction = "reject"\n'
FOR_A, FOR_B, OTHER = (64510, P, 24), (64511, P, 24), (64999, "2001:db8::/32", 48)


def two_origins():
    """a is preferred, and each peer's route has an origin of its own."""
    network = Network("ab", extra=RULE)
    network.announce("a", P, path=[64500, 64510])
    network.announce("b", P, path=[64501, 64511])
    return network


@asynccontextmanager
async def feeding(network, **keys):
    def listener(event):
        network.engine.rpki(event)
        network.settle()

    feed = RpkiFeed(RpkiConfig(**keys), listener)
    async with asyncio.TaskGroup() as tasks:
        task = tasks.create_task(feed.run())
        yield feed
        task.cancel()
    assert not network.resets


def at(*ports):
    return [f"127.0.0.1:{port}" for port in ports]


@pytest.mark.parametrize("protocol", [0, 1, 2])
def test_traffic_follows_a_validators_roas_as_they_change(tmp_path, protocol):
    async def play(validator):
        network = two_origins()
        async with feeding(network, validators=at(validator.port)) as feed:
            await until(lambda: network.exit_for(IN_P) == "b")
            assert (feed.status["vrps"], feed.status["up"]) == (2, True)
            vrps = network.engine.site.import_policy.vrps
            assert vrps.state(parse_prefix("2001:db8:1::/48"), 64999) == "valid"
            write_json(validator.path, [FOR_A, OTHER])
            await until(lambda: network.exit_for(IN_P) == "a")
            assert network.engine.site.import_policy.vrps is vrps, "it was not a serial query"
            assert feed.status["last_error"] is None

    with StayRtr(tmp_path / "vrps.json", [FOR_B, OTHER], protocol) as validator:
        asyncio.run(play(validator))


def test_a_large_change_takes_effect_too(tmp_path):
    async def play(validator):
        network = two_origins()
        async with feeding(network, validators=at(validator.port)) as feed:
            await until(lambda: network.exit_for(IN_P) == "b")
            many = [(1, f"20.{i >> 8}.{i & 255}.0/24", 24) for i in range(3000)]
            write_json(validator.path, [FOR_A, *many])
            await until(lambda: network.exit_for(IN_P) == "a")
            assert feed.status["vrps"] == 3001

    with StayRtr(tmp_path / "vrps.json", [FOR_B]) as validator:
        asyncio.run(play(validator))


def test_the_next_validator_takes_over_and_after_the_last_the_data_stay_until_they_expire(tmp_path):
    async def play(first, second):
        network = two_origins()
        validators = at(free_port(), first.port, second.port)
        async with feeding(network, validators=validators, expire_s=3600) as feed:
            await until(lambda: network.exit_for(IN_P) == "b")
            first.stop()
            await until(lambda: network.exit_for(IN_P) is None)
            assert feed.status["source"] == validators[2]
            second.stop()
            await until(lambda: not feed.status["up"])
            assert network.exit_for(IN_P) is None and feed.status["vrps"] == 1
            assert 3000 < feed.status["expires_in_s"] <= 3600

    with (
        StayRtr(tmp_path / "one.json", [FOR_B]) as first,
        StayRtr(tmp_path / "two.json", [(0, P, 32)]) as second,
    ):
        asyncio.run(play(first, second))


def test_when_the_data_expire_no_route_is_dropped(tmp_path):
    async def play(validator):
        network = two_origins()
        async with feeding(network, validators=at(validator.port), expire_s=1) as feed:
            await until(lambda: network.exit_for(IN_P) is None)
            validator.stop()
            await until(lambda: network.exit_for(IN_P) == "a")
            assert network.tagged(IN_P) and feed.status["vrps"] == 0

    with StayRtr(tmp_path / "vrps.json", [(0, P, 32)]) as validator:
        asyncio.run(play(validator))


def test_half_an_answer_is_never_used(monkeypatch):
    """On its own, the first VRP makes both routes invalid."""
    monkeypatch.setattr(feeds, "ANSWER_S", 0.2)
    writers = []

    def stall(reader, writer):
        writers.append(writer)
        writer.write(bytes.fromhex("0103000700000008"))
        writer.write(struct.pack("!BBHIBBBx4BI", 1, 4, 0, 20, 1, 16, 16, 198, 51, 0, 0, 1))

    async def play():
        network = two_origins()
        server = await asyncio.start_server(stall, "127.0.0.1")
        async with feeding(network, validators=at(server.sockets[0].getsockname()[1])) as feed:
            await until(lambda: feed.status["last_error"])
            assert "does not answer" in feed.status["last_error"]
            assert network.exit_for(IN_P) == "a" and feed.status["vrps"] == 0
        for each in server, *writers:
            each.close()

    asyncio.run(play())


def test_a_file_is_followed_and_a_broken_one_leaves_the_old_data(tmp_path, monkeypatch):
    monkeypatch.setattr(feeds, "POLL_FILE_S", 0.02)
    path = tmp_path / "vrps.json"

    async def play():
        network = two_origins()
        write_json(path, [FOR_B, OTHER])
        whole = path.read_text()
        async with feeding(network, file=str(path)) as feed:
            await until(lambda: network.exit_for(IN_P) == "b")
            for text, cause in (json.dumps({"roas": []}), "no VRPs"), (whole[:70], "valid JSON"):
                path.write_text(text)
                await until(lambda cause=cause: cause in (feed.status["last_error"] or ""))
                assert network.exit_for(IN_P) == "b" and not feed.status["up"]
            path.write_text(f"ASN,IP Prefix,Max Length,Trust Anchor\nAS64510,{P},24,ripe\n")
            await until(lambda: network.exit_for(IN_P) == "a")
            assert not network.tagged(IN_P)
            feed.configure(None)
            await until(lambda: network.tagged(IN_P))

    asyncio.run(play())
