"""The sizes that the manual and the compiled pipeline state, on both sides of each."""

import pytest

from supercharger import config, pipelines
from supercharger.core.exchange.tag_form import form_of
from supercharger.core.routing.next_hops import MAX_NEXT_HOPS
from supercharger.core.tags.layout import BASE, INDEX, MASK, SUPERSET
from supercharger.pipelines.interface import short_name
from tests.core.cache.test_rounds import apart, small
from tests.sim.fabric import INDEX_FORM, Fabric, config_text, example


def key_bits(table):
    (found,) = (t for t in pipelines.load().p4info.tables if short_name(t.preamble) == table)
    return {field.name: field.bitwidth for field in found.match_fields}


def test_an_index_allows_65535_groups_and_256_supersets_of_40_targets():
    fabric = Fabric(*example(), extra=INDEX_FORM)
    announcers = fabric.engine.role.form.announcers

    assert fabric.engine.groups.ids.largest == 65_535
    assert (announcers.largest(SUPERSET) + 1, announcers.widths[MASK]) == (256, 40)
    assert announcers.bits == key_bits("outbound_policy")["announcers"]


def test_the_numbers_that_the_controller_gives_out_fit_the_pipelines_keys():
    form = form_of(config.parse(config_text(example(), INDEX_FORM)))

    assert form.group_bits <= key_bits("backup_group")["group"]
    assert form.links.bits <= key_bits("fast_reroute")["tag"]
    assert 1 << key_bits("next_hop")["next_hop"] > MAX_NEXT_HOPS


def test_indexes_of_the_lowest_and_highest_ports_are_distinct_local_unicast_macs():
    macs = {
        INDEX.pack({"participant": number, "serial": serial})
        for number in (1, 2, 512)
        for serial in (1, INDEX.largest("serial"))
    }

    assert len(macs) == 6
    assert {mac >> 40 & 3 for mac in macs} == {2}
    assert BASE == 0x5EC0_0000_0000


@pytest.mark.parametrize(("prefixes", "fit"), [(3, True), (4, False)])
def test_prefixes_inside_local_ranges_may_take_the_whole_fib(prefixes, fit):
    network = small(4, apart(prefixes), 'local_prefixes = ["20.0.0.0/16"]')

    assert len(network.router.routes) == 4
    assert network.said("inside its local ranges") != fit
