import pytest

from supercharger.errors import InputError
from supercharger.model.addresses import parse_prefix
from supercharger.model.routes import Attributes
from supercharger_lab.inputs import far_links, generated
from supercharger_lab.inputs.tables import Feed, Table

A, B, C, D = (parse_prefix(f"198.18.{n}.0/24") for n in range(4))


def table(preferred, backup):
    feeds = (
        Feed(asn, {prefix: Attributes(0, (asn, *path)) for prefix, path in paths.items()})
        for asn, paths in ((1, preferred), (2, backup))
    )
    return Table("rib.txt", 64496, *feeds)


TABLE = table(
    {A: (3, 3, 4), B: (3, 4, 5), C: (6, 3, 4, frozenset({7, 8})), D: (9,)},
    {A: (4,), B: (4, 3, 5), D: (1, 9)},
)


def test_flows_go_only_where_the_other_peer_avoids_the_biggest_link():
    link = far_links.choose(TABLE, None, seed=0)

    assert (link.ends, sorted(link.withdrawn), link.avoidable) == ((3, 4), [A, B, C], [A])
    assert "too small for a burst: 3 prefixes" in far_links.why_no_burst(link, None)


def test_the_trunk_carries_nearly_all_and_is_withdrawn_out_of_order():
    link = far_links.choose(far_links.behind_trunk(generated.generate(3000)), far_links.TRUNK, 0)

    assert len(link.withdrawn) == 2940
    assert link.withdrawn != sorted(link.withdrawn) == link.avoidable
    assert far_links.why_no_burst(link, 150) is None
    assert "too slow" in far_links.why_no_burst(link, 149)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("3-9", r"rib\.txt: the link 3-9 is in no route .* biggest link is 3-4"),
        (" AS9 - as1", "1-9 cannot be avoided"),
        ("3-3", "not a link"),
        ("3", "not a link"),
    ],
)
def test_a_link_that_cannot_be_measured_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        far_links.choose(TABLE, far_links.parse(text), seed=0)


@pytest.mark.parametrize(
    ("preferred_cover", "backup_cover", "avoided"),
    [((3, 4), (4,), True), (None, (4,), True), ((9,), (4,), False), (None, (3, 4), False)],
)
def test_a_prefix_with_one_route_is_probed_if_its_cover_leads_round_the_link(
    preferred_cover, backup_cover, avoided
):
    cover, elsewhere = parse_prefix("198.18.0.0/16"), parse_prefix("192.0.2.0/24")
    preferred = {A: (3, 4), elsewhere: (3, 4)} | (
        {cover: preferred_cover} if preferred_cover else {}
    )

    link = far_links.choose(table(preferred, {cover: backup_cover, elsewhere: (4,)}), (3, 4), 0)

    assert (A in link.avoidable) == avoided
