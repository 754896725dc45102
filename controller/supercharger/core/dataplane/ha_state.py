"""This controller's place in a pair. Much of the core reads it, and `core/ha` writes it."""

from collections import defaultdict
from math import inf

from supercharger.model.addresses import Address


class HaState:
    def __init__(self) -> None:
        self.standby = False
        """Nothing is written, and the tags that we know are those in the switch."""
        self.unoffered: dict[int, set[Address]] = defaultdict(set)
        """By router, on a standby: what the primary has not offered, and may be gone or going."""
        self.tags_kept_until: dict[int, float] = defaultdict(lambda: -inf)
        """By router. No grace time begins before this: it may hold another controller's routes."""

    def keep_tags(self, router: int, until: float) -> None:
        self.tags_kept_until[router] = max(self.tags_kept_until[router], until)
