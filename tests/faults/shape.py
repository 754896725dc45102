"""What a simulated site is made of, and its controllers' configs."""

from typing import NamedTuple

from supercharger import config
from supercharger.model.addresses import format_address, format_mac
from tests.sim.hosts import ADDRESSES, HOSTS, LINK_PORT, MACS, OUR_AS, PEERS

SECOND_ROUTERS_PEERS = ["b", "c", "d"]
TICK_S = 0.25
TAG_GRACE_S, ARP_TIMEOUT_S = 30, 20
HOLD_TIME_S, GRACEFUL_RESTART_S = 3, 8
BFD_HOLD_TIME_S = 90
"""A peer with BFD needs no short hold time, so its keepalives are rare."""
MAX_HOLD_DOWN_S, SILENCE_S, RECOVERY_S = 4, 3, 40
LOAD_HOLD_S = 20
REROUTE_HOLD_S, BURST_WINDOW_S = 3, 2


class Shape(NamedTuple):
    twins: bool = False
    standby: bool = False
    two_routers: bool = False
    fib_size: int | None = None
    pool: str = "10.0.128.0/23"
    swift: str = ""
    fib_delay_s: float = 0.5
    local_prefs: tuple[int, ...] = (200, 199, 198, 197)
    with_bfd: tuple[str, ...] = ("edge", "edge2", *PEERS)
    graceful: tuple[str, ...] = tuple(PEERS)
    """The peers that offer graceful restart, and so send End-of-RIB."""
    with_echo: tuple[str, ...] = ()
    export: str = "own"
    reflecting: bool = False
    """The routers send their best routes back to the controllers."""
    exchange: bool = False
    """The peers are an exchange's participants, and there is no router of ours."""
    share_tags: bool = False

    @property
    def routers(self):
        return list(PEERS) if self.exchange else ["edge", "edge2"][: 1 + self.two_routers]

    def peers_of(self, router):
        """With their local preferences."""
        if self.exchange:
            return {peer: 100 for peer in PEERS if peer != router}
        prefs = dict(zip(PEERS, self.local_prefs, strict=True))
        return {p: prefs[p] for p in (SECOND_ROUTERS_PEERS if router == "edge2" else PEERS)}

    def hold_time_s(self, name):
        return BFD_HOLD_TIME_S if name in PEERS and name in self.with_bfd else HOLD_TIME_S


def config_of(shape, name):
    text = f"""
        [controller]
        asn = {OUR_AS}
        address = "{format_address(ADDRESSES[name])}"
        subnet = "10.0.0.0/16"
        virtual_next_hops = "{shape.pool}"
        [timers]
        tag_grace_s = {TAG_GRACE_S}
        hold_down_s = 1
        max_hold_down_s = {MAX_HOLD_DOWN_S}
        silence_s = {SILENCE_S}
        load_hold_s = {LOAD_HOLD_S}
        recovery_s = {RECOVERY_S}
        [cache]
        round_s = 5
        settle_time_s = {shape.fib_delay_s}
        quiet_s = 1
        [swift]
        code_hold_s = 10
        reroute_hold_s = {REROUTE_HOLD_S}
        window_s = {BURST_WINDOW_S}
        {shape.swift}
    """
    if shape.standby:
        partner = ADDRESSES["first" if name == "second" else "second"]
        text += f'[standby]\npartner = "{format_address(partner)}"\n'
    for index in range(1 + shape.twins):
        text += f'[[switch]]\ngrpc = "127.0.0.1:{9559 + index}"\n'
        text += f"link_port = {LINK_PORT}\n" * shape.twins
    if shape.exchange:
        text += "[exchange]\nshare_tags = true\n" * shape.share_tags
        return config.parse(text + "".join(_participant(shape, name) for name in PEERS))
    text += "".join(_router(shape, name) for name in shape.routers)
    return config.parse(text + "".join(_peer(shape, name) for name in PEERS))


def _neighbour(section, shape, name):
    return f"""
        [[{section}]]
        name = "{name}"
        hold_time_s = {shape.hold_time_s(name)}
        graceful_restart_s = {GRACEFUL_RESTART_S}
        {"bfd = {}" if name in shape.with_bfd else ""}
        {"echo = { interval_ms = 50 }" if name in shape.with_echo else ""}
    """


def _router(shape, name):
    return f"""{_neighbour("router", shape, name)}
        address = "{format_address(ADDRESSES[name])}"
        port = {HOSTS[name]}
        arp_timeout_s = {ARP_TIMEOUT_S}
        {f"peers = {SECOND_ROUTERS_PEERS}" if name == "edge2" else ""}
        {f"fib_size = {shape.fib_size}" if shape.fib_size and name == "edge" else ""}
    """


def _peer(shape, name):
    return f"""{_neighbour("peer", shape, name)}
        address = "{format_address(ADDRESSES[name])}"
        asn = {PEERS[name]}
        local_pref = {shape.peers_of("edge")[name]}
        export = "{shape.export}"
    """


def _participant(shape, name):
    address, mac = format_address(ADDRESSES[name]), format_mac(MACS[name])
    return f"""{_neighbour("participant", shape, name)}
        asn = {PEERS[name]}
        arp_timeout_s = {ARP_TIMEOUT_S}
        ports = [{{ address = "{address}", mac = "{mac}", port = {HOSTS[name]} }}]
    """
