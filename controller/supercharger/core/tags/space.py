"""What all routers' tags share."""

from typing import NamedTuple

from supercharger.core.tags.groups import Groups
from supercharger.core.tags.layout import Layout
from supercharger.core.tags.link_codes import Codes


class TagSpace(NamedTuple):
    layout: Layout
    """Where `fast_reroute` finds its fields."""
    groups: Groups
    codes: Codes
