import contextlib
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from supercharger.bgp.wire.messages import Notification, Open, ProtocolError, Restart
from tests.bgp import wire

FIXED = wire.open_body(64500, 1)[:9]
RESTART = b"\xc0\x78" + b"\0\2\1\0" + b"\0\1\1\x80"


@given(st.integers(1, 2**32 - 1), st.just(0) | st.integers(3, 65535), st.integers(1, 2**32 - 1))
def test_open_round_trip(asn, hold_time_s, router_id):
    sent = Open(asn, hold_time_s, router_id)
    assert Open.decode(sent.encode()[19:]) == sent


@pytest.mark.parametrize(
    "parameters, expected",
    [
        (b"\0", Open(64500, 90, 1, four_byte_as=False)),
        (b"\x0e\2\4\xee\2ab\2\6\x41\4\0\1\0\0", Open(65536, 90, 1)),
        (b"\xff\xff\0\x09\2\0\6\x41\4\0\1\0\0", Open(65536, 90, 1)),
    ],
    ids=["no capabilities", "an unknown capability", "extended parameters"],
)
def test_forms_of_open(parameters, expected):
    assert Open.decode(FIXED + parameters) == expected._replace(sends_end_of_rib=False)


@pytest.mark.parametrize(
    "parameters, subcode",
    [(b"\5", 0), (b"\3\2\5\0", 0), (b"\5\2\3\x41\1\1", 0), (b"\3\1\1\0", 4)],
)
def test_bad_parameters(parameters, subcode):
    with pytest.raises(ProtocolError) as error:
        Open.decode(FIXED + parameters)
    assert error.value.notification[:2] == (2, subcode)


@pytest.mark.parametrize(
    "value, expected",
    [
        (RESTART, Restart(120, restarting=True, forwarding=True)),
        (b"\x0f\xff\0\1\1\x7f", Restart(4095)),
        (RESTART[:6], Restart()),
        (RESTART[:-1], Restart()),
        (b"\x80\0\0\1\1\x80", Restart(0, restarting=True, forwarding=True)),
        (b"\0\x78\0\0\1\1", Restart()),
        (b"", Restart()),
    ],
)
def test_forms_of_graceful_restart(value, expected):
    assert Open.decode(wire.open_body(64500, 1, restart=value)).restart == expected


def test_a_fuzzed_open_is_read_or_refused():
    chance = random.Random(4271)
    read = 0
    for _ in range(5000):
        with contextlib.suppress(ProtocolError):
            opened = Open.decode(wire.mutate(wire.open_body(64500, 1, restart=RESTART), chance))
            assert 0 <= opened.restart.time_s <= 4095
            assert opened.router_id and opened.hold_time_s not in (1, 2)
            read += 1
    assert 0 < read < 5000


def test_a_shutdown_message_stays_on_one_line():
    text = str(Notification.decode(b"\6\2\x0aback\nsoon!"))
    assert text == "NOTIFICATION 6/2 (administrative shutdown): 'back\\nsoon!'"
