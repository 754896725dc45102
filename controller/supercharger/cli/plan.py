"""`supercharger plan`: what reactive control would cost, beside what Supercharger sends."""

from pathlib import Path
from typing import Annotated, Any

import typer

from supercharger.cli.options import AsJson
from supercharger.cli.output import print_json, print_table, warn
from supercharger.errors import InputError
from supercharger.planning.pop import ACTIVE_SHARE, POPS, USERS, USERS_PER_ROUTER, Pop, Traffic
from supercharger.planning.reactive import RULES_PER_FLOW, Application, Cost, Message

app = typer.Typer(
    help="Work out what a switch must hold and what its controller must send.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

_DEFAULT_PEERS = 2
# Every ordered pair of them needs a virtual next hop, and a router has 512 by default.
_MOST_PEERS = 23
_MOST_USERS = 10**10
_PLOT_FORMATS = (".png", ".svg", ".pdf")

Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw the plan, as .png, .svg or .pdf.")
]
Peers = Annotated[
    int | None,
    typer.Option(
        min=2,
        max=_MOST_PEERS,
        help=f"Measure Supercharger on a generated table of so many peers ({_DEFAULT_PEERS}).",
    ),
]
Table = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Measure Supercharger on this MRT or bgpdump file instead."),
]


@app.command()
def topology(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="GraphML or GML.")],
    plot: Plot = None,
    peers: Peers = None,
    table: Table = None,
    as_json: AsJson = False,
) -> None:
    """Control traffic for each new flow in these networks."""
    from supercharger.planning.topology import read

    check_plot(plot)
    networks = [read(file, warn) for file in files]
    ours = _measure(peers, table)
    if plot:
        from supercharger.planning.plots import draw_topologies

        draw_topologies(networks, ours, plot)
    if as_json:
        plans = [network.as_json() for network in networks]
        answer = plans[0] if len(plans) == 1 else {"networks": plans}
        return print_json(answer | {"supercharger": ours})
    _print_rows(
        "Networks",
        [
            {
                "network": network.name,
                "nodes": len(network.labels),
                "links": len(network.links),
                "diameter": network.diameter,
                "average_hops": f"{network.average_hops:.2f}",
            }
            for network in networks
        ],
    )
    for application in Application:
        _print_rows(
            f"{application}, for each new flow: {RULES_PER_FLOW[application]} rules in each "
            "switch on its path, and",
            [
                {"network": network.name, "path": path.removesuffix("_path")}
                | _columns(network.cost(application, path))
                for network in networks
                for path in network.paths
            ],
        )
    _print_ours(ours)


@app.command()
def pop(
    users: Annotated[int, typer.Option(min=1, max=_MOST_USERS, help="In the whole ISP.")] = USERS,
    pops: Annotated[
        list[int] | None,
        typer.Option(min=1, help="How many POPs share them. May be repeated (16 to 256)."),
    ] = None,
    users_per_router: Annotated[
        int, typer.Option(min=1, max=_MOST_USERS, help="On one access router.")
    ] = USERS_PER_ROUTER,
    active_share: Annotated[
        float, typer.Option(help="The share of users who have a flow at one time.")
    ] = ACTIVE_SHARE,
    plot: Plot = None,
    peers: Peers = None,
    table: Table = None,
    as_json: AsJson = False,
) -> None:
    """Control traffic and rules in an ISP's point of presence."""
    if not 0 < active_share <= 1:
        raise InputError(f"--active-share: {active_share:g} is not above 0 and at most 1")
    if (most := max(pops or POPS)) > users:
        raise InputError(f"--pops: {most:,} POPs are more than the {users:,} users")
    check_plot(plot)
    sizes = [Pop(count, users, users_per_router, active_share) for count in pops or POPS]
    ours = _measure(peers, table)
    if plot:
        from supercharger.planning.plots import draw_pops

        draw_pops(sizes, ours, plot)
    if as_json:
        return print_json({"sizes": [size.as_json() for size in sizes], "supercharger": ours})
    for application in Application:
        costs, rules = [], []
        for size in sizes:
            for traffic in Traffic:
                row = {"POPs": size.pops, "users": f"{size.users:,}", "traffic": traffic}
                costs.append(row | _columns(size.cost(application, traffic)))
                held = size.rules(application, traffic)
                rules.append(row | {device: f"{count:,.0f}" for device, count in held.items()})
        _print_rows(f"{application}, for each new flow", costs)
        _print_rows(f"{application}, rules in each device", rules)
    _print_ours(ours)


def check_plot(file: Path | None) -> None:
    if file and file.suffix.lower() not in _PLOT_FORMATS:
        raise InputError(f"--plot: {file}: the name must end in {', '.join(_PLOT_FORMATS)}")


def _measure(peers: int | None, table: Path | None) -> dict[str, int]:
    from supercharger.planning import proactive

    if table is None:
        return proactive.measure_generated(peers or _DEFAULT_PEERS, warn)
    if peers is not None:
        raise InputError("Give --table or --peers, and not both.")
    return proactive.measure([table], warn)


def _columns(cost: Cost) -> dict[str, Any]:
    return {
        "messages": cost.messages,
        "bytes": " to ".join(f"{size:,.0f}" for size in cost.bytes),
        "packet-in": cost.by_type[Message.PACKET_IN],
        "packet-out": cost.by_type[Message.PACKET_OUT],
        "flow-mod": cost.by_type[Message.FLOW_MOD],
        "barrier_request": cost.by_type[Message.BARRIER_REQUEST],
        "barrier_reply": cost.by_type[Message.BARRIER_REPLY],
    }


def _print_rows(title: str, rows: list[dict[str, Any]]) -> None:
    print_table(rows, *rows[0], title=title)


def _print_ours(ours: dict[str, int]) -> None:
    _print_rows("Supercharger, at each edge router, with any number of flows", [ours])
