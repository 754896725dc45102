"""What the translator makes of a device config. None of this needs root."""

import json

import pytest
from finsy.proto import p4r
from grpc import StatusCode

from supercharger import pipelines
from supercharger_lab.softswitch import externs
from supercharger_lab.softswitch.device import Device
from supercharger_lab.softswitch.program import Program
from supercharger_lab.softswitch.status import Refusal
from tests.softswitch.features import PIPELINE

FRAME = bytes(12) + b"\x08\x00\x45" + bytes(40)


def output(config):
    sent = []
    Program(config, lambda *frame: sent.append(frame)).receive(1, FRAME)
    return sent


def refusal(config):
    with pytest.raises(Refusal) as caught:
        Program(config, print)
    return caught.value.code, str(caught.value)


def test_names_never_reach_the_source():
    config = PIPELINE.device_config
    for name in b"MainIngress", b"metadata_t", b"ipv4", b"tbl_", b"node_", b"peek", b"dst":
        config = config.replace(name, name + rb"\"'\n{0} raise SystemExit #")
    assert Program(config, print).source == Program(PIPELINE.device_config, print).source
    assert output(config) == output(PIPELINE.device_config) != []


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ('"op": "mark_to_drop"', '"op": "resubmit"', "the primitive resubmit"),
        ('"op": "*"', '"op": "**"', "the operator **"),
        ('"op": "advance"', '"op": "shift"', "the parser operation shift"),
        ('"type": "simple"', '"type": "indirect"', "action profiles"),
        ('"support_timeout": false', '"support_timeout": true', "idle timeouts"),
        ('"match_type": "range"', '"match_type": "selector"', "the match kind selector"),
        ('"learn_lists": []', '"learn_lists": [{"name": "d"}]', "digests (d)"),
        ('"calculations": []', '"calculations": [{"name": "c"}]', "hashes (c)"),
        ('["standard_metadata", "egress_rid"]', '["standard_metadata", "enq_qdepth"]', "qdepth"),
    ],
)
def test_what_is_not_implemented_is_refused_by_name(old, new, named):
    text = json.dumps(json.loads(PIPELINE.device_config))
    code, message = refusal(text.replace(old, new).encode())
    assert code == StatusCode.UNIMPLEMENTED
    assert named in message


@pytest.mark.parametrize(
    "config",
    [
        b"",
        b"[]",
        b"{}",
        b"\xff\x00\x01",
        PIPELINE.device_config[:5000],
        PIPELINE.device_config.replace(b'"0x0800"', b'"print(1)"'),
    ],
    ids=["empty", "list", "object", "binary", "cut short", "text for a number"],
)
def test_a_config_that_is_no_program_is_refused(config):
    assert refusal(config)[0] == StatusCode.INVALID_ARGUMENT


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_by_another_editor_is_the_same_program(encoding):
    saved = PIPELINE.device_config.decode().replace("\n", "\r\n").encode(encoding)
    assert output(saved) == output(PIPELINE.device_config)


def test_the_p4info_of_another_program_is_refused():
    config = p4r.ForwardingPipelineConfig(
        p4info=pipelines.load().p4info, p4_device_config=PIPELINE.device_config
    )
    with pytest.raises(Refusal, match=r"does not belong.*MainIngress\.Stages"):
        Device(config, print)


def test_a_meter_refills_at_its_rates_and_no_further_than_its_bursts(monkeypatch):
    def colours_at(now):
        monkeypatch.setattr(externs.time, "monotonic", lambda: now)
        return "".join("GYR"[meter.mark(1)] for _ in range(6))

    meter = externs.Meter()
    assert colours_at(0) == "GGGGGG"
    meter.configure(externs.Rates(cir=1, cburst=2, pir=3, pburst=5))
    assert [colours_at(now) for now in (0, 1, 100)] == ["GGYYYR", "GYYRRR", "GGYYYR"]
