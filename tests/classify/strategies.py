"""Rules and packets from so few values that they nest, overlap and meet at the edges."""

from hypothesis import strategies as st

from supercharger.model.addresses import make_prefix
from supercharger.model.five_tuple import ANY_PORT, Packet, Rule

ADDRESSES = [0, 1, 0x0A000001, 0x0A000002, 0x0A800000, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF]
PORTS = [0, 1, 53, 1023, 1024, 65534, 65535]

addresses, ports = st.sampled_from(ADDRESSES), st.sampled_from(PORTS)
prefixes = st.builds(make_prefix, addresses, st.sampled_from([0, 0, 1, 2, 8, 9, 30, 31, 32]))
ranges = st.just(ANY_PORT) | st.tuples(ports, ports).map(lambda ends: tuple(sorted(ends)))
protocols = st.sampled_from([(0, 0), (6, 0xFF), (17, 0xFF), (1, 0xFF), (1, 0x0F)])

rules = st.builds(
    lambda *fields: Rule(*fields[:4], *fields[4]), prefixes, prefixes, ranges, ranges, protocols
)
packets = st.builds(Packet, addresses, addresses, ports, ports, st.sampled_from([1, 6, 17, 47]))


def some_packets(random, count):
    fields = ADDRESSES, ADDRESSES, PORTS, PORTS, [1, 6, 17, 47]
    return [Packet(*map(random.choice, fields)) for _ in range(count)]
