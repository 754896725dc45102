"""Whether a switch can keep the echoes that a config asks for."""

from collections.abc import Iterator, Mapping

from supercharger.config import Config, Switch
from supercharger.config.checks import Problem
from supercharger.core.dataplane.echoes import pipe_of
from supercharger.core.dataplane.entries import Table

SHORTEST_INTERVAL_MS = {"bmv2": 1, "tofino": 0.1}
"""A software switch shares its processor, and is not run more often than that."""


def problems(config: Config, switch: Switch, room: Mapping[str, int]) -> Iterator[Problem]:
    shortest_ms, wanted = SHORTEST_INTERVAL_MS[switch.target], list(config.echoes())
    for place, echo in wanted:
        if echo.interval_ms < shortest_ms:
            yield (
                (*place, "interval_ms"),
                f"switch {switch.grpc} cannot keep an interval of {echo.interval_ms:g} ms.\n"
                f'The shortest with target = "{switch.target}" is {shortest_ms:g}.',
            )
    if wanted and Table.ECHO not in room:
        yield wanted[0][0], f"the pipeline of switch {switch.grpc} has no echoes."
        return
    peers = (channel for each in config.neighbours for channel in each.channels)
    hops = sum(getattr(peer, "echo", None) is not None for peer in peers)
    # Of two switches, each also passes the other's echoes on.
    per_hop = 2 if switch.link_port is None else 8
    if wanted and hops > (most := min(room[Table.ECHO], room[Table.ECHO_RETURN] // per_hop)):
        why = f"{hops} next hops have echoes, and switch {switch.grpc} has room for {most}."
        yield wanted[-1][0], why


def warnings(config: Config) -> Iterator[str]:
    ports = [port for _, port in config.neighbour_ports() if port is not None]
    for switch in config.switches if any(config.echoes()) else ():
        if len({pipe_of(switch, port) for port in ports}) > 1:
            yield (
                f"switch {switch.grpc} has neighbours in several pipes. Each pipe knows only its "
                "own ports' echoes, so traffic between pipes is moved by the controller."
            )
