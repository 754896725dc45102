"""The daemon's BGP sessions, whichever speaker carries each."""

from collections.abc import Callable, Iterable
from itertools import groupby
from pathlib import Path

from supercharger import control
from supercharger.bgp.builtin import BuiltinSpeaker
from supercharger.bgp.exabgp.speaker import ExaBgpSpeaker, OwnExaBgpSpeaker
from supercharger.bgp.interface import Listener, Local, Remote
from supercharger.bgp.sessions import Speaker
from supercharger.config import Config, NeighbourConfig
from supercharger.core.outputs import Reset
from supercharger.daemon.control_server import bound
from supercharger.model.addresses import Address
from supercharger.model.events import EndOfRib, Update


class Speakers:
    def __init__(
        self,
        config: Config,
        preserved: Callable[[], bool],
        busy: Callable[[], bool],
        listener: Listener,
    ) -> None:
        controller = config.controller
        local = Local(controller.asn, controller.address, controller.bgp_port, preserved, busy)
        for_exabgp = control.for_exabgp(Path(controller.control_socket))
        self.by_name: dict[str, Speaker] = {
            "builtin": BuiltinSpeaker(local, [], listener),
            "exabgp": ExaBgpSpeaker(local, [], listener),
            "own-exabgp": OwnExaBgpSpeaker(local, [], listener, lambda: bound(for_exabgp)),
        }
        # Whenever we stop, the switch goes on forwarding, so neighbours are to keep our routes.
        for speaker in self.by_name.values():
            speaker.leave_quietly()
        self._of: dict[Address, Speaker] = {}
        self.configure(config)

    def configure(self, config: Config) -> None:
        self._of = {n.address: self.by_name[n.speaker] for n in config.neighbours}
        for name, speaker in self.by_name.items():
            speaker.set_remotes(_remote(n, config) for n in config.neighbours if n.speaker == name)

    def ready(self, neighbour: Address) -> bool:
        return neighbour in self._of and self._of[neighbour].ready(neighbour)

    def carry_out(self, outputs: Iterable[Update | EndOfRib | Reset]) -> None:
        known = (output for output in outputs if output.neighbour in self._of)
        # Updates in a row share one write to the socket, which costs more than encoding them.
        for (neighbour, kind), run in groupby(known, lambda x: (x.neighbour, type(x))):
            speaker = self._of[neighbour]
            if kind is Update:
                speaker.send(output for output in run if isinstance(output, Update))
                continue
            for output in run:
                if isinstance(output, Reset):
                    speaker.reset(*output)
                else:
                    speaker.send_end_of_rib(neighbour)


def _remote(neighbour: NeighbourConfig, config: Config) -> Remote:
    return Remote(
        neighbour.address,
        getattr(neighbour, "asn", config.controller.asn),
        neighbour.bgp_port,
        neighbour.hold_time_s,
        neighbour.graceful_restart_s,
        neighbour.reveal_password(),
        neighbour.ttl_security,
    )
