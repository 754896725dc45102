"""The reactive model on an ISP's point of presence (POP).

Each access router has a link to both intermediate switches. Those two and the two border routers
are fully meshed. A cache of a CDN hangs on the intermediate switches.
"""

import enum
import math
from dataclasses import dataclass
from typing import Any

from supercharger.planning.reactive import RULES_PER_FLOW, Application, Cost, flow_cost

USERS = 1 << 24
USERS_PER_ROUTER = 1 << 15
POPS = (256, 128, 64, 32, 16)
ACTIVE_SHARE = 0.09

_CORE_SWITCHES = 4
_CORE_LINKS = 6


class Traffic(enum.StrEnum):
    LOCAL = "local"
    """To the CDN, through an access router and an intermediate switch."""
    EXTERNAL = "external"
    """To the backbone, through a border router as well."""


_PATH = {Traffic.LOCAL: 2, Traffic.EXTERNAL: 3}


@dataclass(frozen=True)
class Pop:
    """One of `pops` equal POPs that share an ISP's users."""

    pops: int
    isp_users: int = USERS
    users_per_router: int = USERS_PER_ROUTER
    active_share: float = ACTIVE_SHARE

    @property
    def users(self) -> int:
        return math.ceil(self.isp_users / self.pops)

    @property
    def access_routers(self) -> int:
        return math.ceil(self.users / self.users_per_router)

    @property
    def nodes(self) -> int:
        return _CORE_SWITCHES + self.access_routers

    @property
    def links(self) -> int:
        return _CORE_LINKS + 2 * self.access_routers

    def cost(self, application: Application, traffic: Traffic) -> Cost:
        return flow_cost(application, self.nodes, self.links, _PATH[traffic])

    def rules(self, application: Application, traffic: Traffic) -> dict[str, float]:
        """Rules in the fullest device of each kind, with one flow for each active user."""
        per_user = RULES_PER_FLOW[application] * self.active_share
        half = per_user * self.users / 2
        return {
            "access_router": per_user * min(self.users_per_router, self.users),
            "intermediate_switch": half,
            "border_router": half if traffic is Traffic.EXTERNAL else 0,
        }

    def as_json(self) -> dict[str, Any]:
        answer: dict[str, Any] = {
            "pops": self.pops,
            "users": self.users,
            "access_routers": self.access_routers,
            "nodes": self.nodes,
            "links": self.links,
        }
        for application in Application:
            answer[application.value] = {
                traffic.value: self.cost(application, traffic).as_json()
                | {"rules": self.rules(application, traffic)}
                for traffic in Traffic
            }
        return answer
