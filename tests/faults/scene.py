"""A simulated site with a few routes, for tests that each tell one story."""

from supercharger.model.addresses import first_address, parse_prefix
from supercharger.model.events import Update
from supercharger.model.routes import Attributes
from tests.faults.shape import Shape
from tests.faults.world import World
from tests.sim.hosts import ADDRESSES, PEERS

P, Q = parse_prefix("20.0.0.0/24"), parse_prefix("20.0.1.0/24")


class Scene(World):
    """It begins at rest. For P and Q, the keywords name the peers that announce them."""

    def __init__(self, p="ab", q="", allowed_for=(), **shape):
        super().__init__(Shape(**{"fib_delay_s": 2} | shape))
        for prefix, peers in (P, p), (Q, q):
            for name in peers:
                self.announce(name, prefix)
        self.run(15)
        self.referee.watch([first_address(P), first_address(Q)])
        self.referee.allowed_for = set(allowed_for)

    def announce(self, name, prefix, **attributes):
        route = Attributes(ADDRESSES[name], (PEERS[name], 64510), **attributes)
        self.send(name, Update(ADDRESSES[name], route, [prefix]))

    def withdraw(self, name, prefix):
        self.send(name, Update(ADDRESSES[name], None, (), [prefix]))

    def crash_for(self, seconds):
        self.crash()
        self.start_at["first"] = self.now + seconds

    def end(self):
        self.run(15)
        self.settle()
        self.referee.check_settled()
