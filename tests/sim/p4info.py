"""Refuses what a switch with the compiled pipeline would: an entry that does not fit its table."""

from functools import cache

from finsy.proto import p4i

from supercharger import pipelines
from supercharger.model.addresses import FIRST_IPV6_PREFIX
from supercharger.pipelines.interface import short_name


@cache
def _tables():
    """By name: the match fields, and each action's parameter widths."""
    p4info = pipelines.load().p4info
    actions = {action.preamble.id: action for action in p4info.actions}
    return {
        short_name(table.preamble): (
            [(field.match_type, field.bitwidth) for field in table.match_fields],
            {
                short_name(action.preamble): [param.bitwidth for param in action.params]
                for action in (actions[ref.id] for ref in table.action_refs)
            },
        )
        for table in p4info.tables
    }


def _fits(value, bits):
    return isinstance(value, int) and 0 <= value < 1 << bits


def _key_fits(key, fields):
    rest = list(key)
    for kind, bits in fields:
        value = rest.pop(0)
        if kind == p4i.MatchField.EXACT:
            fits = _fits(value, bits)
        elif kind == p4i.MatchField.LPM:
            value ^= FIRST_IPV6_PREFIX if bits == 128 else 0
            fits = _fits(value >> 8, bits) and not (value >> 8) % (1 << bits - (value & 0xFF))
        else:
            mask = rest.pop(0)
            fits = _fits(mask, bits) and value & mask == value
        if not fits:
            return False
    if all(kind in (p4i.MatchField.EXACT, p4i.MatchField.LPM) for kind, _ in fields):
        return not rest
    return len(rest) == 1 and _fits(rest[0] - 1, 31)


def check(write):
    # The replication engine's groups and sessions are no tables of the program.
    if write.table not in _tables():
        return
    fields, actions = _tables()[write.table]
    assert _key_fits(write.key, fields), write
    if action := write.action:
        widths = zip(action.arguments, actions[action.name], strict=True)
        assert all(_fits(*each) for each in widths), write
        assert isinstance(action.metadata, bytes), write
