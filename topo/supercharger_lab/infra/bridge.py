"""Makes the P4 switch a plain bridge, so that the router alone crosses the same switch."""

import asyncio
from multiprocessing.connection import Connection

from supercharger.model.addresses import parse_mac
from supercharger_lab.addresses import GRPC, STATIONS
from supercharger_lab.infra.network import Network
from supercharger_lab.infra.processes import Processes
from supercharger_lab.infra.switches import DEVICE_ID

_FLOOD_GROUP = 1


def start(processes: Processes, network: Network) -> None:
    processes.receive("the bridge's entries", processes.fork("bridge", network.switch, _serve))


def _serve(lab: Connection) -> None:
    asyncio.run(_write_entries())
    lab.send(None)
    lab.recv()


async def _write_entries() -> None:
    # gRPC does not survive a fork, so only this process may load it.
    import finsy

    from supercharger import pipelines

    pipeline = pipelines.load()
    options = finsy.SwitchOptions(
        p4info=pipelines.FOLDER / "bmv2.p4info.txtpb",
        p4blob=pipeline.device_config,
        device_id=DEVICE_ID,
    )
    async with finsy.Switch("switch", GRPC, options) as switch:
        ports = [station.port for station in STATIONS]
        await switch.insert([finsy.P4MulticastGroupEntry(_FLOOD_GROUP, replicas=ports)])
        await switch.insert(
            finsy.P4TableEntry(
                "bridge",
                match=finsy.P4TableMatch(mac=parse_mac(station.mac)),
                action=finsy.P4TableAction("forward", port=station.port),
            )
            for station in STATIONS
        )
