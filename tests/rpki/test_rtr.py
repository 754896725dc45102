"""The PDUs here are written from RFC 8210, and not with the code under test."""

import struct
from random import Random

import pytest

from supercharger.model.addresses import format_prefix
from supercharger.rpki.rtr import OlderVersionError, RtrError, RtrSession

RESPONSE = bytes.fromhex("01 03 0007 00000008")
CACHE_RESET = bytes.fromhex("01 08 0000 00000008")
RESET_QUERY = bytes.fromhex("01 02 0000 00000008")
ROUTER_KEY = bytes.fromhex("01 09 0100 00000028") + bytes(32)
SIX = bytes.fromhex("01 06 0000 00000020 01 20 30 00 20010db8") + bytes(12) + (64511).to_bytes(4)


def four(flags=1, length=24, most=24, third=2):
    return struct.pack("!BBHIBBBx4BI", 1, 4, 0, 20, flags, length, most, 192, 0, third, 0, 64510)


def end(serial, session=7, timers=(3600, 600, 7200)):
    return struct.pack("!BBH5I", 1, 7, session, 24, serial, *timers)


def notify(serial):
    return struct.pack("!BBHII", 1, 0, 7, 12, serial)


def error(code, text=b"", version=1):
    return struct.pack("!BBHIII", version, 10, code, 16 + len(text), 0, len(text)) + text


TABLE = RESPONSE + four() + ROUTER_KEY + SIX + end(5)
LOADED = {("192.0.2.0/24", 24, 64510), ("2001:db8::/32", 48, 64511)}


def listed(vrps):
    return {(format_prefix(prefix), most, asn) for prefix, most, asn in vrps}


def loaded():
    session = RtrSession()
    assert session.query() == RESET_QUERY
    (answer,) = session.receive(TABLE)
    return session, answer.vrps


def test_a_table_may_come_a_byte_at_a_time():
    session = RtrSession()
    session.query()
    (answer,) = (each for byte in TABLE for each in session.receive(bytes([byte])))
    assert listed(answer.vrps) == LOADED


def test_changes_take_effect_together_at_the_end_of_data():
    session, vrps = loaded()
    assert not session.outdated and not [*session.receive(notify(6))] and session.outdated
    assert session.query() == bytes.fromhex("01 01 0007 0000000c 00000005")
    assert not [*session.receive(RESPONSE + four(0) + four(third=3))]
    assert listed(vrps) == LOADED
    (answer,) = session.receive(notify(7) + end(6))
    assert listed(vrps) == {("192.0.3.0/24", 24, 64510), ("2001:db8::/32", 48, 64511)}
    assert sorted(map(format_prefix, answer.changed)) == ["192.0.2.0/24", "192.0.3.0/24"]
    assert session.outdated, "the news that came meanwhile is lost"


def test_after_a_cache_reset_it_asks_for_everything():
    session, vrps = loaded()
    session.query()
    assert not [*session.receive(CACHE_RESET)]
    assert session.query() == RESET_QUERY and listed(vrps) == LOADED


def test_timers_are_kept_within_the_rfcs_bounds():
    session = RtrSession()
    session.query()
    list(session.receive(RESPONSE + end(1, timers=(0, 0, 1 << 31))))
    assert (session.refresh_s, session.expire_s) == (1, 172_800)


@pytest.mark.parametrize(
    ("data", "code"),
    [
        (RESPONSE + four(0, third=9), 6),
        (RESPONSE + four(), 7),
        (RESPONSE + four(most=23), 0),
        (RESPONSE + four(length=33, most=33), 0),
        (RESPONSE + four(0) + end(6, session=8), 0),
        (bytes.fromhex("01 03 0008 00000008"), 0),
        (four(third=9), 0),
        (end(6), 0),
        (bytes.fromhex("01 63 0000 00000008"), 5),
        (bytes.fromhex("00 03 0007 00000008"), 8),
        (bytes.fromhex("01 04 0000 00000000"), 0),
        (b"HTTP/1.1 400 Bad Request\r\n", 0),
    ],
)
def test_a_fault_is_reported_to_the_validator_and_changes_nothing(data, code):
    session, vrps = loaded()
    session.query()
    with pytest.raises(RtrError) as caught:
        list(session.receive(data))
    report = caught.value.report
    assert struct.unpack_from("!BBHI", report) == (1, 10, code, len(report))
    assert listed(vrps) == LOADED


def test_a_validators_error_is_quoted_and_not_answered():
    with pytest.raises(RtrError) as caught:
        list(RtrSession().receive(error(1, b"bad\nnews")))
    assert "'bad\\nnews'" in str(caught.value) and not caught.value.report
    with pytest.raises(OlderVersionError):
        list(RtrSession().receive(error(4, version=0)))


def test_fuzzed_input_gives_sound_vrps_or_an_rtr_error():
    random, outcomes = Random(0), set()
    parts = [RESPONSE, four(), four(0), SIX, end(5), end(6), notify(6), CACHE_RESET, error(2)]
    for _ in range(10_000):
        data = bytearray(TABLE + RESPONSE + b"".join(random.choices(parts, k=3)) + end(6))
        for _ in range(random.randint(0, 3)):
            at = random.randrange(len(data))
            noise = random.choice([b"", b"\0", b"\xff", random.randbytes(1), random.randbytes(4)])
            data[at : at + random.choice([0, len(noise), len(noise), 1])] = noise
        session, step = RtrSession(), random.choice([7, 24, 1000])
        session.query()
        try:
            for at in range(0, len(data), step):
                for vrps, changed in session.receive(bytes(data[at : at + step])):
                    outcomes.add("table" if changed is None else "changes")
                    assert len(vrps) == len(listed(vrps))
                    for prefix, _, asn in vrps:
                        assert vrps.state(prefix, asn) == (
                            "valid" if asn else vrps.state(prefix, -1)
                        )
                    session.query()
        except RtrError:
            outcomes.add("error")
    assert outcomes == {"table", "changes", "error"}
