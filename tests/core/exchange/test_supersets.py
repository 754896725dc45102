from hypothesis import given
from hypothesis import strategies as st

from supercharger.core.exchange.supersets import Supersets
from supercharger.core.tags.layout import MASK, SUPERSET, Layout
from tests.sim.fabric import MAC_FORM, Fabric, participant
from tests.sim.network import many

TARGETS = range(1, 9)


@given(st.lists(st.sets(st.sampled_from(TARGETS)), max_size=12))
def test_a_tag_matches_the_rules_of_its_announcers_and_never_anothers(sets):
    layout = Layout({MASK: 3, SUPERSET: 2})
    supersets = Supersets(layout)
    encoded = [supersets.encode(sum(1 << target for target in each)) for each in sets]
    for index, (wanted, (bits, held)) in enumerate(zip(sets, encoded, strict=True)):
        tag = layout.pack({}) ^ bits
        matched = {
            t for t in TARGETS for value, mask in supersets.matches(t) if tag & mask == value
        }
        assert matched <= wanted
        assert matched == wanted or len(wanted) > 3 or index >= 4
        assert supersets.decode(tag) == (bits, held) == (bits, sum(1 << t for t in matched))


def test_more_targets_than_mask_bits_are_served_by_several_supersets():
    names = "bcdefg"
    outbound = [{"dst_port": port, "to": name} for port, name in enumerate(names, 2)]
    others = (participant(name, port) for port, name in enumerate(names, 2))
    extra = MAC_FORM.replace("[exchange]", "[exchange]\nmask_bits = 2")
    fabric = Fabric(participant("a", 1, outbound=outbound), *others, extra=extra)
    pairs = dict(zip(many(3), [(2, 3), (4, 5), (6, 7)], strict=True))
    for prefix, pair in pairs.items():
        for port in pair:
            fabric.announce(port, prefix)
    for prefix, pair in pairs.items():
        exits = [fabric.exit_for(1, prefix >> 8, port) for port in range(2, 8)]
        assert exits == [port if port in pair else pair[0] for port in range(2, 8)]
