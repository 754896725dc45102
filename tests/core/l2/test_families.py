"""What the controller asks and tells the segment, where the two families meet."""

import pytest

from supercharger.core.outputs import ArpRequest
from supercharger.model.addresses import family_of, is_stand_in
from supercharger.switch import packet_io
from tests.core.test_dual_stack import SIX, DualStack


class Recording(DualStack):
    def _carry_out(self, output):
        if isinstance(output, ArpRequest):
            self.arps.append(output)
        super()._carry_out(output)


@pytest.mark.parametrize(
    "keys", [{}, {"over": "ipv6", "without_ipv4": "a"}], ids=["two", "rfc8950"]
)
def test_every_request_is_of_one_family_and_the_router_is_told_its_ipv6_next_hops(keys):
    network = Recording(**keys)
    network.run(2)
    for request in network.arps:
        assert not is_stand_in(request.target)
        assert not request.sender or family_of(request.sender) is family_of(request.target)
        assert packet_io.decode(packet_io.encode(request), 1).mac == request.sender_mac
    told = {request.sender for request in network.arps if request.target == SIX["edge"]}
    assert told >= {SIX["a"], SIX["b"]}
