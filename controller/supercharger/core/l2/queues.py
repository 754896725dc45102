"""The entries that give BGP and BFD the highest queue, so that a full port ends no session."""

from collections.abc import Iterator

from supercharger.config import Config
from supercharger.core.dataplane import schema
from supercharger.core.dataplane.entries import Slot, exact
from supercharger.core.dataplane.state import WantedState
from supercharger.model.addresses import LINK_LOCAL_PREFIX, Family, prefix_family, value_and_mask

_BGP, _BFD, _BFD_ECHO = 179, 3784, 3785


def queue_slots(config: Config) -> Iterator[Slot]:
    """Only what is addressed to the segment: transit traffic cannot take the queue by its ports."""
    subnets = config.subnets + [LINK_LOCAL_PREFIX] * (Family.IPV6 in config.families)
    bgp = {_BGP, config.controller.bgp_port, *(each.bgp_port for each in config.neighbours)}
    ports = [("src_port", port) for port in bgp]
    ports += [("dst_port", port) for port in (*bgp, _BFD, _BFD_ECHO)]
    for subnet in subnets:
        value, mask = value_and_mask(subnet)
        if prefix_family(subnet) is Family.IPV6:
            to = {"ipv6": exact(1), "network6": (value >> 64 & 2**64 - 1, mask >> 64)}
        else:
            to = {"ipv6": exact(0), "dst": (value, mask)}
        for name, port in ports:
            yield schema.control_queue.slot(**to, **{name: exact(port)}, priority=1)


def put_queues(old: Config, config: Config, tables: WantedState, lacking: set[int]) -> None:
    """`lacking` are the switches whose pipelines have no such table."""
    wanted = set(queue_slots(config))
    for index, switch in enumerate(config.switches):
        queue = 0 if index in lacking else switch.top_queue
        for slot in wanted.union(queue_slots(old)):
            use = schema.control_queue.use_queue(queue) if queue and slot in wanted else None
            tables.reconcilers[index].put_own(*slot, use)
