"""What a router is told of a prefix."""

from typing import NamedTuple

from supercharger.core.routing.adj_rib_in import Route
from supercharger.core.tags.table import Tag
from supercharger.model.addresses import Address
from supercharger.model.routes import Attributes


class Advert(NamedTuple):
    route: Route
    local_pref: int
    """The route's when it was sent. A reload or a drain changes that in place."""
    tag: Tag | None = None

    @property
    def next_hop(self) -> Address:
        return self.tag.address if self.tag else self.route.hop.address

    @property
    def attributes(self) -> Attributes:
        return self.route.attributes.via(self.next_hop, self.local_pref)
