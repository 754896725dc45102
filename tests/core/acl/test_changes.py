"""Changes of the list that are undone or refused, and how a match reads."""

import json

import pytest

from supercharger import config
from supercharger.core import reload
from supercharger.core.acl.rules import describe
from supercharger.core.dataplane.entries import Table
from supercharger.model.addresses import parse_prefix
from supercharger.model.five_tuple import ANY_PORT, Rule
from tests.cli import served
from tests.core.acl.switch import packet, passes, toml
from tests.sim.network import Network, config_text

NO_TELNET, NO_MAIL = (f'action="deny"; dst_port={port}' for port in (23, 25))


def change(network, *rules):
    network.config = config.parse(config_text(extra=toml(*rules)))
    return reload.apply(network.engine, network.config, "config", network.now)


def denied(network):
    return [port for port in (23, 25, 80) if not passes(network.switch, packet(dst_port=port))]


def test_a_change_that_is_undone_before_it_begins_costs_no_write():
    network = Network(extra=toml(NO_TELNET))
    network.writes.clear()
    assert change(network, NO_MAIL) == change(network, NO_TELNET) == ["changed the ACL"]
    network.run(1)
    assert (network.writes, denied(network)) == ([], [23])
    change(network, NO_MAIL)
    network.run(1)
    assert denied(network) == [25]


def test_the_old_list_lingers_for_packets_that_have_read_its_version():
    network = Network(extra=toml(NO_TELNET))
    network.notices.clear()
    change(network, NO_MAIL, 'action="deny"; dst_port="80-82"')
    network.run(0.05, step=0.01)
    assert (denied(network), len(network.switch[Table.ACL])) == ([25, 80], 1 + 3)
    assert network.notices == ["acl: 2 rules are in force, in 3 entries"]
    network.run(1)
    assert (len(network.switch[Table.ACL]), len(network.switch[Table.ACL_RULE])) == (3, 2)


def test_a_first_list_that_is_refused_filters_nothing_and_that_is_said():
    network = Network()
    network.refuse = lambda write: write.table is Table.ACL
    change(network, NO_TELNET)
    network.run(1)
    assert (denied(network), network.said("Nothing is filtered")) == ([], True)
    network.refuse = lambda write: False
    network.run(5)
    assert denied(network) == [23]


@pytest.mark.parametrize(
    ("match", "words"),
    [
        (Rule(0, 0, ANY_PORT, ANY_PORT, 0, 0), "ip from any to any"),
        (Rule(0, 0, (53, 53), (1, 2), 17, 0xFF), "udp from any port 53 to any port 1-2"),
        (Rule(0, 0, ANY_PORT, ANY_PORT, 200, 0xFF), "protocol 200 from any to any"),
        (
            Rule(parse_prefix("20.0.0.0/8"), parse_prefix("30.0.0.0/8"), ANY_PORT, ANY_PORT, 4, 12),
            "protocol 0x04/0x0c from 20.0.0.0/8 to 30.0.0.0/8",
        ),
    ],
)
def test_a_match_reads_as_a_sentence(match, words):
    assert describe(match) == words


def test_show_acl_has_the_old_list_until_the_switch_has_turned_to_the_new_one(tmp_path):
    network = Network(extra=toml(NO_TELNET))
    network.refuse = lambda write: write.table is Table.ACL_VERSION
    change(network, NO_MAIL)
    for port in 23, 25:
        network.run(5)
        answer = json.loads(served.run(network, tmp_path, ["show", "acl", "--json"]).stdout)
        assert denied(network) == [port]
        assert [rule["match"] for rule in answer["rules"]] == [f"ip from any to any port {port}"]
        network.refuse = lambda write: False
