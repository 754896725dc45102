"""What the ACL's tables do to a packet, and lists to fill them with."""

from supercharger import config
from supercharger.core.acl.feature import IPV4
from supercharger.core.acl.rules import rules_of
from supercharger.core.dataplane.entries import Table
from supercharger.model.addresses import parse_address
from supercharger.model.five_tuple import Packet
from tests.sim.network import IN_P, config_text


def toml(*rules):
    """Each rule is the keys of one section, with semicolons between."""
    return "".join("\n[[acl]]\n" + rule.replace(";", "\n") + "\n" for rule in rules)


def configured(*rules):
    return config.parse(config_text(extra=toml(*rules)))


def listed(*rules):
    return rules_of(configured(*rules))


def packet(dst=IN_P, dst_port=80, protocol=6, src="192.0.2.1", src_port=40000):
    return Packet(parse_address(src), parse_address(dst), src_port, dst_port, protocol)


def _best(entries, fields):
    """Of ternary entries, given as (values and masks, then priority; action)."""
    hits = [
        (key[-1], action)
        for key, action in entries
        if all(field & key[2 * i + 1] == key[2 * i] for i, field in enumerate(fields))
    ]
    return max(hits)[1] if hits else None


def rule_entry(switch, packet, later_fragment=False):
    chosen = switch[Table.ACL_VERSION].get(IPV4)
    version = chosen.arguments[0] if chosen else 0
    ports = (1, packet.src_port, packet.dst_port)
    if packet.protocol not in (6, 17):
        ports = (0, 0, 0)
    elif later_fragment:
        ports = (2, 0, 0)
    entries = [(key[1:], action) for key, action in switch[Table.ACL].items() if key[0] == version]
    use = _best(entries, (packet.src, packet.dst, packet.protocol, *ports))
    return use and switch[Table.ACL_RULE][use.arguments]


def passes(switch, packet):
    action = rule_entry(switch, packet)
    return action is None or action.name != "deny"


def diverted_to(switch, packet, port=1):
    """The port to which the ACL sends a router's packet, or None if it leaves it alone."""
    action = rule_entry(switch, packet)
    if action and action.name == "prefer_peer":
        action = _best(switch[Table.ACL_PEER].items(), (*action.arguments, port, packet.dst))
        if action and action.name == "divert":
            return switch[Table.NEXT_HOP][action.arguments].arguments[1]
    return None
