"""What the controller relies on in a P4Info. Ids and sizes are the compiler's and the user's."""

from typing import TypeAlias

from finsy.proto import p4i

Interface: TypeAlias = dict[str, str]
"""For each table, action, counter, meter and packet header: its shape, in words."""

_ADDED_LATER = {"table learning", "table source", "table misdirected", "action bridge.link_local"}
"""The first release's pipeline has none of these, and the controller can do without."""
_FOR_IPV6 = (
    {"table ipv6_port", "table nd_responder", "table nd_sender", "table segment6", "table acl6"}
    | {"table acl_peer6", "table misdirected6", "table outbound_policy6", "table inbound_policy6"}
    | {"table cache_miss6", *(f"counter traffic_{part}6" for part in ("high", "middle", "low"))}
)
"""A pipeline that has none of these serves a config without IPv6."""
_FOR_SHARING = {"table shared_tag", "table shared_arp", "table shared_nd", "table withheld"}
"""With the first release's pipeline, an exchange's participants share no tags."""
_FOR_ECHOES = {
    f"table {name}"
    for name in ("echo", "echo_return", "echo_clock", "armed", "fallback", "control_queue")
}
"""With a pipeline that has none of these, every next hop stays with BFD."""


def short_name(preamble: p4i.Preamble) -> str:
    return preamble.name.rpartition(".")[2]


def interface(p4info: p4i.P4Info) -> Interface:
    shapes = {"the architecture": p4info.pkg_info.arch}
    actions = {action.preamble.id: action for action in p4info.actions}
    for table in p4info.tables:
        name = short_name(table.preamble)
        shapes[f"table {name}"] = ", ".join(
            f"{key.name}:{key.bitwidth} {p4i.MatchField.MatchType.Name(key.match_type).lower()}"
            for key in table.match_fields
        )
        for action in (actions[ref.id] for ref in table.action_refs):
            parameters = ", ".join(f"{p.name}:{p.bitwidth}" for p in action.params)
            shapes[f"action {name}.{short_name(action.preamble)}"] = parameters
    shapes |= {f"counter {short_name(counter.preamble)}": "" for counter in p4info.counters}
    shapes |= {f"meter {short_name(meter.preamble)}": "" for meter in p4info.meters}
    for header in p4info.controller_packet_metadata:
        fields = ", ".join(f"{field.name}:{field.bitwidth}" for field in header.metadata)
        shapes[f"header {header.preamble.name}"] = fields
    return shapes


def differences(wanted: Interface, found: p4i.P4Info) -> list[str]:
    """What `found` lacks or has in another shape. It may have more."""
    shapes = interface(found)
    excused = set() if _ADDED_LATER & shapes.keys() else _ADDED_LATER
    excused = excused | (set() if _FOR_IPV6 & shapes.keys() else _FOR_IPV6)
    excused = excused | (set() if _FOR_ECHOES & shapes.keys() else _FOR_ECHOES)
    excused = excused | (set() if _FOR_SHARING & shapes.keys() else _FOR_SHARING)
    said = []
    for name, shape in wanted.items():
        if name in excused:
            continue
        if name not in shapes:
            table = name.removeprefix("action ").partition(".")[0]
            if not name.startswith("action ") or f"table {table}" in shapes:
                said.append(f"{name} is missing")
        elif shapes[name] != shape:
            said.append(f"{name} is ({shapes[name]}), not ({shape})")
    return said


def sizes(p4info: p4i.P4Info) -> dict[str, int]:
    return {short_name(table.preamble): table.size for table in p4info.tables}
