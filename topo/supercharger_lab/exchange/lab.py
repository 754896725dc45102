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
    CONTROLLER,
    PREFERRED,
    ROUTER,
    Families,
    Station,
)
from supercharger_lab.infra import cores
from supercharger_lab.infra.network import SINK_INTERFACES
from supercharger_lab.infra.redundancy import LINK_PORT, PLAIN, Redundancy
from supercharger_lab.inputs.tables import Feed, Table
from supercharger_lab.lab import Lab
from supercharger_lab.measure.fib import Expected
from supercharger_lab.nodes import frr
from supercharger_lab.nodes.controller import (
    SOCKETS,
    STALE_WITH_STANDBY_S,
    Controller,
    address_keys,
    segment_keys,
)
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
        feeds = {PREFERRED: table.preferred, BACKUP: table.backup}
        feeds[SECOND] = Feed(table.backup.asn, {})
        self._start_routers(feeds)
        remotes = remotes_for(shape.controllers, self._asn, settings.families)
        self.players = {
            peer: Player(processes, network.node(peer), peer, feed, *remotes)
            for peer, feed in feeds.items()
        }
        self.controllers = []
        for station in shape.controllers:
            if self.controller:
                processes.wait("a primary", self.controller.is_primary)
            text = config(
                table, self._asn, settings, shape, station, tags=side is Side.SUPERCHARGED
            )
            node = network.node(station)
            self.controllers.append(
                Controller(processes, node, table, self._bfd, shape, station, text)
            )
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
    feeds = table.preferred, table.backup
    hops = {hop for path in {a.as_path for f in feeds for a in f.routes.values()} for hop in path}
    taken = {asn for hop in hops for asn in (hop if isinstance(hop, tuple) else (hop,))}
    return next(asn for asn in count(65536) if asn not in taken and asn != table.asn)


def config(
    table: Table,
    asn: int,
    settings: Settings,
    shape: Redundancy = PLAIN,
    station: Station = CONTROLLER,
    *,
    tags: bool,
) -> str:
    bfd = settings.bfd_at_start
    ports = sorted(each.port for each in (*shape.stations, SECOND))
    text = f"""\
[controller]
asn = {asn}
{segment_keys(station, settings.families)}
control_socket = "{SOCKETS[station]}"

[swift]
enabled = {str(tags).lower()}
"""
    for partner in set(shape.controllers) - {station}:
        text += f'\n[standby]\npartner = "{partner.address_in(settings.families[0])}"\n'
    if shape.two_switches:
        text += f"\n[timers]\nlink_probe_ms = {max(10, bfd.detection_ms * 2 // 9)}\n"
    for switch in shape.switches:
        text += f'\n[[switch]]\ngrpc = "{shape.grpc(switch)}"\nports = {ports}\n'
        text += f"link_port = {LINK_PORT}\n" * shape.two_switches
    stale = f"graceful_restart_s = {STALE_WITH_STANDBY_S}\n" * shape.standby
    only_to_a = 'announce_to = ["A"]\n'
    for name, own_asn, routers, keys in (
        ("A", table.asn, [ROUTER], _POLICIES_OF_A if tags else "max_virtual_next_hops = 0\n"),
        ("B", table.preferred.asn, [PREFERRED], only_to_a),
        ("C", table.backup.asn, [BACKUP, SECOND], only_to_a + _POLICIES_OF_C * tags),
    ):
        # A stands where the router does in the other scenarios.
        speaker = "builtin" if name == "A" else settings.speaker
        places = "".join(
            f"    {{ {address_keys(each, settings.families, ', ')}, "
            f'mac = "{each.mac}", port = {each.port} }},\n'
            for each in routers
        )
        text += f"""
[[participant]]
name = "{name}"
asn = {own_asn}
speaker = "{speaker}"
bfd = {{ interval_ms = {bfd.interval_ms}, multiplier = {bfd.multiplier} }}
ports = [
{places}]
{settings.echo_key * (tags and name != "A")}{stale}{keys}"""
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
