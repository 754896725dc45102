"""The version rule of docs/state.md, for each kind of entry."""

import json

import pytest

from supercharger.core.dataplane import metadata

# Each with its example, and a key that it cannot do without.
KINDS = [
    (metadata.AddressMetadata, '{"address":"10.0.0.11"}', "address"),
    (metadata.GroupMetadata, '{"hops":[1,2]}', "hops"),
    (metadata.TagMetadata, '{"widths":[10,6,3],"detours":[[1,64500,64510,2]]}', "detours"),
    (metadata.TagMetadata, '{"detours":[]}', "detours"),
    (metadata.RestingMetadata, '{"was":9,"meant":[[1,2],[[1,64500,64510,2]],0]}', "was"),
    (metadata.RestingMetadata, '{"was":9}', "was"),
    (metadata.RerouteMetadata, '{"link":[64500,64510],"peers":[[1,4,9]],"hops":[]}', "link"),
    (metadata.RerouteMetadata, '{"link":[64500,64510]}', "link"),
    (metadata.RuleMetadata, '{"rule":"x"}', "rule"),
    (metadata.ParticipantMetadata, '{"asn":64500,"form":[1],"sets":[[2]]}', "asn"),
    (metadata.ParticipantMetadata, '{"asn":64500}', "asn"),
]


def stored(facts, version=1):
    return bytes([version]) + json.dumps(facts).encode()


@pytest.mark.parametrize(("kind", "text", "needed"), KINDS)
def test_unknown_keys_are_ignored_and_another_version_is_not_read(kind, text, needed):
    facts = json.loads(text)

    assert kind.decode(stored(facts | {"later": 1})).encode() == b"\x01" + text.encode()
    assert kind.decode(stored(facts, version=2)) is None
    assert kind.decode(stored(facts | {needed: {}})) is None


@pytest.mark.parametrize(
    ("found", "version"), [(b"", 0), (b"\x07", 0), (b"theirs", 0), (b"\x01{}", 1), (b"\x07{}", 7)]
)
def test_only_a_byte_before_an_object_is_a_version(found, version):
    assert metadata.version(found) == version
