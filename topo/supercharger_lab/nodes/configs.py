"""The controller's config in line, and the parts that its other configs share with that."""

from collections.abc import Iterable
from pathlib import Path

from supercharger import DEFAULT_CONTROL_SOCKET
from supercharger.model.addresses import Family
from supercharger_lab.addresses import (
    CONTROLLER,
    LOCAL_PREF,
    POOLS,
    ROUTER,
    STANDBY,
    SUBNET,
    Families,
    Station,
    in_family,
)
from supercharger_lab.infra.isolation import RUN
from supercharger_lab.infra.redundancy import (
    LINK_PORT,
    MISS_PORT,
    MISS_SWITCH,
    MISS_UPLINK,
    Redundancy,
)
from supercharger_lab.inputs.tables import Table
from supercharger_lab.settings import Settings

# The lab has a /run of its own, so `supercharger show` finds the first with no option.
SOCKETS = {
    CONTROLLER: Path(DEFAULT_CONTROL_SOCKET),
    STANDBY: Path(DEFAULT_CONTROL_SOCKET).with_name("standby.sock"),
}

# Minutes of traffic have to fit into seconds.
_QUICK_CACHE = """
[cache]
round_s = 2
half_life_s = 4
settle_time_s = 0.5
quiet_s = 1
"""
_STALE_WITH_STANDBY_S = 5
"""The router converges only once it has dropped the dead primary's routes, by default in 120 s."""


def gnmi(switch: str) -> str:
    return f"unix:{RUN / switch}-gnmi.sock"


def _keys(name: str, values: Iterable[str]) -> list[str]:
    """A second family's key ends in 6."""
    return [f'{name}{six} = "{value}"' for six, value in zip(("", "6"), values, strict=False)]


def address_keys(station: Station, families: Families, between: str = "\n") -> str:
    return between.join(_keys("address", map(station.address_in, families)))


def bfd_key(settings: Settings) -> str:
    bfd = settings.bfd_at_start
    return f"bfd = {{ interval_ms = {bfd.interval_ms}, multiplier = {bfd.multiplier} }}"


def stale_key(shape: Redundancy) -> str:
    return f"graceful_restart_s = {_STALE_WITH_STANDBY_S}\n" * shape.standby


def controller_sections(asn: int, families: Families, shape: Redundancy, station: Station) -> str:
    """[controller] and [standby], for one that is on the switch's segment."""
    lines = ["[controller]", f"asn = {asn}", address_keys(station, families)]
    lines += _keys("subnet", (in_family(SUBNET, family) for family in families))
    lines += _keys("virtual_next_hops", (POOLS[family] for family in families))
    if Family.IPV4 not in families:
        lines.append(f'router_id = "{station.address}"')
    lines.append(f'control_socket = "{SOCKETS[station]}"')
    for partner in set(shape.controllers) - {station}:
        lines += "", "[standby]", f'partner = "{partner.address_in(families[0])}"'
        if Family.IPV4 not in families:
            lines.append(f'partner_router_id = "{partner.address}"')
    return "\n".join([*lines, ""])


def timers_section(settings: Settings, shape: Redundancy) -> str:
    keys = ""
    if hold_down_s := settings.hold_down_s:
        keys += f"hold_down_s = {hold_down_s}\nmax_hold_down_s = {hold_down_s}\n"
    if shape.two_switches:
        # Whoever slows BFD for a busy machine needs these slower too. The defaults give 20 ms.
        keys += f"link_probe_ms = {max(10, settings.bfd_at_start.detection_ms * 2 // 9)}\n"
    return keys and f"\n[timers]\n{keys}"


def switch_section(switch: str, shape: Redundancy, stations: Iterable[Station]) -> str:
    ports = sorted(each.port for each in stations)
    text = f'\n[[switch]]\ngrpc = "{shape.grpc(switch)}"\nports = {ports}\n'
    return text + f"link_port = {LINK_PORT}\n" * shape.two_switches


def in_line(table: Table, settings: Settings, shape: Redundancy, station: Station) -> str:
    families = settings.families
    text = controller_sections(table.asn, families, shape, station)
    text += timers_section(settings, shape)
    if shape.fib_size:
        text += _QUICK_CACHE
    for switch in shape.switches:
        text += switch_section(switch, shape, shape.stations)
        if settings.link_state:
            ports = ", ".join(f'"{switch}-eth{each.port}" = {each.port}' for each in shape.stations)
            text += f'link_state = {{ gnmi = "{gnmi(switch)}", interfaces = {{ {ports} }} }}\n'
    text += f"""
[[router]]
name = "{ROUTER.name}"
{address_keys(ROUTER, families)}
port = {ROUTER.port}
{bfd_key(settings)}
{stale_key(shape)}"""
    if shape.fib_size:
        for key in ("fib_size", "fib_size6")[: len(families)]:
            text += f"{key} = {shape.fib_size}\n"
    if shape.miss_switch:
        place = f'grpc = "{shape.grpc(MISS_SWITCH)}", port = {MISS_PORT}, uplink = {MISS_UPLINK}'
        text += f"miss_switch = {{ {place} }}\n"
    for peer, feed in table.feeds.items():
        text += f"""
[[peer]]
name = "{peer.name}"
{address_keys(peer, families)}
asn = {feed.asn}
local_pref = {LOCAL_PREF[peer]}
speaker = "{settings.speaker}"
{bfd_key(settings)}
{settings.echo_key}"""
    return text
