"""What a config must give the cache."""

from collections.abc import Iterator

from supercharger.config import Config
from supercharger.config.checks import Problem
from supercharger.core.dataplane.entries import CPU_PORT
from supercharger.model.addresses import prefix_length


def problems(config: Config) -> Iterator[Problem]:
    ports = {pin.port for pin in (*config.neighbours, *config.next_hops)} | {CPU_PORT}
    devices = {(switch.grpc, switch.device_id) for switch in config.switches}
    for index, router in enumerate(config.routers):
        place = "router", index
        if router.fib_size is None:
            for key in "miss_switch", "local_prefixes":
                if getattr(router, key):
                    yield (*place, key), "it is part of the cache, which fib_size turns on."
            continue
        if not router.max_virtual_next_hops:
            yield (*place, "max_virtual_next_hops"), "the cache needs one for its default route."
        if any(prefix_length(prefix) == 0 for prefix in router.local_prefixes):
            yield (*place, "local_prefixes"), "0.0.0.0/0 would leave nothing to the peers."
        if miss := router.miss_switch:
            if miss.port in ports:
                yield (*place, "miss_switch", "port"), f"port {miss.port} is already in use."
            if miss.uplink == CPU_PORT:
                yield (*place, "miss_switch", "uplink"), f"port {CPU_PORT} is the CPU port."
            if (miss.grpc, miss.device_id) in devices:
                yield (
                    (*place, "miss_switch", "grpc"),
                    f"{miss.grpc} (device {miss.device_id}) is already another switch.",
                )
            ports.add(miss.port)
            devices.add((miss.grpc, miss.device_id))
