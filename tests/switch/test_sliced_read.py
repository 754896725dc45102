import random

import pytest
from finsy.proto import p4r
from google.protobuf.message import DecodeError

from supercharger.switch.sliced_read import ENTITIES_A_PIECE, pieces


def response(count):
    rng, whole = random.Random(count), p4r.ReadResponse()
    for _ in range(count):
        entity = whole.entities.add()
        if size := rng.choice([0, 1, 122, 123, 124, 125, 300, 20_000]):
            entity.table_entry.metadata = rng.randbytes(size)
    return whole


@pytest.mark.parametrize("count", [0, 1, 200, 201, 650])
def test_the_pieces_are_small_and_make_up_the_whole(count):
    whole = response(count)
    parts = list(pieces(whole.SerializeToString()))
    assert [entity for part in parts for entity in part.entities] == list(whole.entities)
    assert all(len(part.entities) <= ENTITIES_A_PIECE for part in parts)


def test_a_field_of_a_later_standard_loses_no_entity():
    data = response(3).SerializeToString()
    assert sum(len(part.entities) for part in pieces(data + b"\x10\x01" + data)) == 6


@pytest.mark.parametrize("tail", [b"\n", b"\n\x05ab", b"\n\x80", b"\n" + b"\xff" * 12])
def test_a_cut_answer_is_an_error(tail):
    with pytest.raises(DecodeError):
        list(pieces(response(3).SerializeToString() + tail))
