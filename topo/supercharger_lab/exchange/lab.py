"""The exchange of Mao's thesis: A sends, B is its best way, and C is another, with two routers.

source ── A ── switch ──┬── B ─────┬── sink
                 │      ├── C, 1 ──┤
           controller   └── C, 2 ──┘
"""

from collections.abc import Collection
from itertools import count

from supercharger.model.addresses import Prefix, prefix_family
from supercharger_lab.addresses import (
    BACKUP,
    PREFERRED,
    ROUTER,
    Families,
    Station,
)
from supercharger_lab.infra import cores
from supercharger_lab.infra.network import SINK_INTERFACES
from supercharger_lab.infra.redundancy import PLAIN, Redundancy
from supercharger_lab.inputs.tables import Feed, Table, asns_in_paths
from supercharger_lab.lab import Lab
from supercharger_lab.measure.fib import Expected
from supercharger_lab.nodes import configs, frr
from supercharger_lab.nodes.peer_speaker import Player, remotes_for
from supercharger_lab.settings import Settings, Side

SECOND = Station("peer_b2", "10.0.0.13", 6)
"""C's second router. It announces nothing, so it gets only what C's inbound policy sends it."""

EXITS = {
    SINK_INTERFACES[PREFERRED.name]: "B",
    SINK_INTERFACES[BACKUP.name]: "C1",
    "sink-eth2": "C2",
}

_POLICIES_OF_A = """outbound = [
    { cookie = 1, protocol = "tcp", dst_port = 80, to = "B" },
    { cookie = 2, protocol = "tcp", dst_port = 4321, to = "C" },
    { cookie = 3, protocol = "tcp", dst_port = 4322, to = "C" },
]
"""
_POLICIES_OF_C = f"""inbound = [
    {{ cookie = 1, protocol = "tcp", dst_port = 4321, to_port = {BACKUP.port} }},
    {{ cookie = 2, protocol = "tcp", dst_port = 4322, to_port = {SECOND.port} }},
]
"""


class ExchangeLab(Lab):
    """Alone, it has the same route server, which gives out no tags."""

    def __init__(
        self, side: Side, table: Table, settings: Settings, shape: Redundancy = PLAIN
    ) -> None:
        self._lay_out(side, table, settings, shape)
        self._asn = _free_asn(table)
        processes, network = self.processes, self.network
        network.add_peer(SECOND)
        feeds = table.feeds | {SECOND: Feed(table.backup.asn, {})}
        self._start_routers(feeds)
        remotes = remotes_for(shape.controllers, self._asn, settings.families)
        self.players = {
            peer: Player(processes, network.node(peer), peer, feed, *remotes)
            for peer, feed in feeds.items()
        }
        self.controllers = []
        tags = side is Side.SUPERCHARGED
        for station in shape.controllers:
            text = _config(table, self._asn, settings, shape, station, tags=tags)
            self._start_controller(station, text)
        self.server = self.controllers[0]
        self._start_peers_bfd(*shape.controllers)

    def join(self, expected: Expected) -> None:
        """B and C play their tables. Then A joins, and so learns each route once."""
        table = self._table
        self.say(
            f"B and C play {len(table.preferred.routes):,} and {len(table.backup.routes):,} routes"
        )
        for player in self.players.values():
            player.play()
        self.wait_for_work("the route server to have the tables", self._has_tables)
        servers, families = self.network.shape.controllers, self.settings.families
        self.router.start("bgpd", _router_config(table.asn, self._asn, servers, families))
        with cores.fib_apart():
            self.wait_for_sessions()
            self.converge(expected)
        self.wait_for_sessions()
        self._bfd_failures_at_start = self._bfd_downs()

    def _has_tables(self) -> bool:
        players = (p for p in self.server.ask("peers")["peers"] if p["name"] != "A")
        return all(each["end_of_rib"] and not each["pending"] for each in players)

    def next_hops(self, from_b: Collection[Prefix], c_is_best: Prefix) -> Expected:
        """What A's table must come to when B announces these prefixes, and C all of its own."""
        expected = self.next_hops_for(from_b, self._table.backup.routes)
        if self.side is Side.ALONE and c_is_best in from_b:
            b, c = (each.address_in(prefix_family(c_is_best)) for each in (PREFERRED, BACKUP))
            expected.next_hops.update({b: -1, c: 1})
        return expected


def _free_asn(table: Table) -> int:
    taken = asns_in_paths(table.feeds.values())
    return next(asn for asn in count(65536) if asn not in taken and asn != table.asn)


def _config(
    table: Table, asn: int, settings: Settings, shape: Redundancy, station: Station, *, tags: bool
) -> str:
    text = configs.controller_sections(asn, settings.families, shape, station)
    text += f"\n[swift]\nenabled = {str(tags).lower()}\n"
    text += configs.timers_section(settings, shape)
    for switch in shape.switches:
        text += configs.switch_section(switch, shape, (*shape.stations, SECOND))
    only_to_a = 'announce_to = ["A"]\n'
    for name, own_asn, routers, keys in (
        ("A", table.asn, [ROUTER], _POLICIES_OF_A if tags else "max_virtual_next_hops = 0\n"),
        ("B", table.preferred.asn, [PREFERRED], only_to_a),
        ("C", table.backup.asn, [BACKUP, SECOND], only_to_a + _POLICIES_OF_C * tags),
    ):
        # A stands where the router does in the other scenarios.
        speaker = "builtin" if name == "A" else settings.speaker
        places = "".join(
            f"    {{ {configs.address_keys(each, settings.families, ', ')}, "
            f'mac = "{each.mac}", port = {each.port} }},\n'
            for each in routers
        )
        text += f"""
[[participant]]
name = "{name}"
asn = {own_asn}
speaker = "{speaker}"
{configs.bfd_key(settings)}
ports = [
{places}]
{settings.echo_key * (tags and name != "A")}{configs.stale_key(shape)}{keys}"""
    return text


def _router_config(
    asn: int, server_asn: int, servers: Collection[Station], families: Families
) -> str:
    policy = [*frr.own_routes(families), "route-map all permit 10", "exit"]
    sessions = []
    for server in servers:
        sessions += frr.session(server, server_asn, families)
        # A route server leaves its own AS out of the path.
        sessions += [f" no neighbor {server.address_in(f)} enforce-first-as" for f in families]
    filters = dict.fromkeys(servers, ("route-map all in", "route-map own out"))
    return "\n".join([*policy, *frr.bgp(asn, sessions, filters, families)])
