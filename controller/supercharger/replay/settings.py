"""The config that a replay runs with: made up, or a real one moved to addresses of its own."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from supercharger.config import Config, Peer, Router, Switch, schema
from supercharger.config.policy import RuleConfig
from supercharger.errors import InputError
from supercharger.model.addresses import (
    Address,
    Family,
    first_address,
    format_address,
    make_prefix,
    parse_address,
    parse_prefix,
    prefix_length,
)
from supercharger.model.vrps import Vrps

# No recorded peer has an address in 240.0.0.0/4, which is reserved.
_SUBNET = parse_prefix("240.0.0.0/8")
_POOL = parse_prefix("240.1.0.0/16")
_CONTROLLER = parse_address("240.0.0.2")
ROUTER = parse_address("240.0.0.1")
ROUTER_PORT = 0
# Nor in 100::/64, which is for discarding.
_IPV6 = {"address6": parse_address("100::2:0:2"), "subnet6": parse_prefix("100::/64")}
_POOL6 = parse_prefix("100::1:0:0/112")
_ROUTER6 = parse_address("100::2:0:1")

# Recordings have no End-of-RIB for a hold-down to start from, or a load to end with.
_NO_WAITS = {"hold_down_s": 0, "max_hold_down_s": 0, "load_hold_s": 0}
_NO_PACING = {"settle_time_s": 0, "quiet_s": 0, "router_writes_per_s": float("inf")}
_DROP_INVALID = RuleConfig(name="--rpki", rpki=["invalid"], action="reject")


@dataclass(frozen=True)
class Options:
    """What is None is as in `config`, or else has the config's default."""

    virtual_next_hops: int | None = None
    backup_group_size: int | None = None
    swift: bool = True
    fib_size: int | None = None
    """For each of `families`, unless `fib_size6` gives IPv6 another."""
    chooser: Literal["optimal", "greedy"] | None = None
    as_recorded: bool = False
    config: Config | None = None
    """A real one, with only the router that is meant."""
    families: tuple[Family, ...] = (Family.IPV4,)
    vrps: Vrps | None = None
    drop_invalid: bool = False
    """Whatever the config's policy says of routes that the VRPs make invalid."""
    fib_size6: int | None = None

    @property
    def fib_sizes(self) -> dict[Family, int]:
        real = self.config.routers[0].fib_sizes if self.config else {}
        given = {Family.IPV4: self.fib_size, Family.IPV6: self.fib_size6 or self.fib_size}
        return {f: size for f in self.families if (size := given[f] or real.get(f))}


def load_config(path: Path, router: str | None) -> Config:
    from supercharger.checks import preflight  # It brings in gRPC, which nothing else here needs.

    config, _ = preflight.load(path)
    if config.role != "router":
        raise InputError(f"--config: {path}: only a config with [[peer]] sections can be replayed")
    names = [each.name for each in config.routers]
    if router not in (None, *names):
        raise InputError(f"--router: {path} has no {router!r}. There are: {', '.join(names)}")
    return config.model_copy(update={"routers": [config.routers[names.index(router or names[0])]]})


def _given(**keys: Any) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value is not None}


def config_for(options: Options) -> Config:
    real = options.config or Config.model_construct()
    controller: dict[str, Any] = {"asn": 0, "virtual_next_hops": _POOL}
    router: dict[str, Any] = {}
    if options.config:
        length = max(prefix_length(real.controller.pools.get(Family.IPV4, _POOL)), 16)
        controller = {
            "asn": real.controller.asn,
            "virtual_next_hops": make_prefix(first_address(_POOL), length),
            "backup_group_size": real.controller.backup_group_size,
        }
        kept = "max_virtual_next_hops", "arp_timeout_s", "local_prefixes"
        router = {key: getattr(real.routers[0], key) for key in kept}
    controller |= _given(backup_group_size=options.backup_group_size)
    router |= _given(max_virtual_next_hops=options.virtual_next_hops)
    sizes = options.fib_sizes
    router |= _given(fib_size=sizes.get(Family.IPV4), fib_size6=sizes.get(Family.IPV6))
    if Family.IPV6 in options.families:
        pool = real.controller.pools.get(Family.IPV6, _POOL6) if options.config else _POOL6
        pool = make_prefix(first_address(_POOL6), max(prefix_length(pool), prefix_length(_POOL6)))
        controller |= _IPV6 | {"virtual_next_hops6": pool}
        router |= {"address6": _ROUTER6, "session_over": "ipv4"}
    cache = real.cache.model_copy(update=_NO_PACING | _given(chooser=options.chooser))
    swift = real.swift.model_copy(update={} if options.swift else {"enabled": False})
    return Config.model_construct(
        controller=schema.Controller.model_construct(
            address=_CONTROLLER, subnet=_SUBNET, **controller
        ),
        timers=real.timers.model_copy(update=_NO_WAITS),
        tags=real.tags,
        policy=real.policy,
        swift=swift,
        cache=cache,
        switches=[Switch.model_construct(grpc="")],
        routers=[Router.model_construct(name="router", address=ROUTER, port=ROUTER_PORT, **router)],
        peers=[],
    )


def configured_peer(config: Config, address: Address) -> Peer | None:
    return next((peer for peer in config.peers if address in peer.channel_addresses.values()), None)


def peer_for(address: Address, asn: int, real: Peer | None, drop_invalid: bool) -> Peer:
    keys: dict[str, Any] = {
        "name": format_address(address),
        "asn": asn or -1,
        "max_prefixes": 1 << 62,
    }
    if real:
        keys = {key: getattr(real, key) for key in (*keys, "local_pref")} | real.policy
    if drop_invalid:
        keys["import_rules"] = [_DROP_INVALID, *keys.get("import_rules", ())]
    return Peer.model_construct(address=address, export="none", **keys)
