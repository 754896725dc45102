"""The role capability (RFC 9234). tests/routers/test_route_server.py has it against BIRD."""

import pytest

from supercharger.bgp.builtin import BuiltinSpeaker
from supercharger.model.events import SessionUp
from tests.bgp import wire
from tests.bgp.scripted import THEIR_ASN, running
from tests.waiting import asynchronous

CODES = {"provider": 0, "rs": 1, "rs-client": 2, "customer": 3, "peer": 4}
PAIRS = {(0, 3), (3, 0), (1, 2), (2, 1), (4, 4)}


async def comes_up(theirs, **settings):
    capabilities = b"".join(bytes([9, len(value), *value]) for value in theirs)
    parameters = bytes([2, len(capabilities)]) + capabilities if theirs else b""
    body = b"\4" + THEIR_ASN.to_bytes(2) + b"\0\x5a\1\2\3\4" + bytes([len(parameters)]) + parameters
    async with running(BuiltinSpeaker, **settings) as (_, neighbour):
        line = await neighbour.calls.get()
        ours = await line.expect(wire.OPEN)
        if role := settings.get("local_role"):
            assert bytes([9, 1, CODES[role]]) in ours
        line.send(wire.OPEN, body)
        kind, answer = await line.read()
        if kind == wire.NOTIFICATION:
            assert answer[:2] == bytes([2, 11])
            return False
        line.send(wire.KEEPALIVE)
        return type(await neighbour.event()) is SessionUp


@pytest.mark.parametrize("role", CODES)
@asynchronous
async def test_only_roles_that_fit_make_a_session(role):
    for theirs in range(6):
        assert await comes_up([[theirs]], local_role=role) == ((CODES[role], theirs) in PAIRS)


@asynchronous
async def test_a_missing_role_matters_only_in_strict_mode_and_a_repeated_one_only_if_it_differs():
    assert await comes_up([], local_role="peer")
    assert not await comes_up([], local_role="peer", strict_role=True)
    assert await comes_up([[4], [4]], local_role="peer")
    assert not await comes_up([[4], [3]], local_role="peer")
    assert not await comes_up([[4, 4]], local_role="peer")
    assert await comes_up([[0]])
