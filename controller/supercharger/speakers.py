"""The daemon's BGP sessions, whichever speaker carries each."""

from collections.abc import Callable

from supercharger.bgp.base import Listener, Local, Remote, Speaker
from supercharger.bgp.exabgp import ExaBgpSpeaker
from supercharger.bgp.speaker import BuiltinSpeaker
from supercharger.config import Config, Neighbour
from supercharger.core.outputs import Reset
from supercharger.model import Address, EndOfRib, Update


class Speakers:
    def __init__(self, config: Config, preserved: Callable[[], bool], listener: Listener) -> None:
        controller = config.controller
        local = Local(controller.asn, controller.address, controller.bgp_port, preserved)
        self.by_name: dict[str, Speaker] = {
            "builtin": BuiltinSpeaker(local, [], listener),
            "exabgp": ExaBgpSpeaker(local, [], listener),
        }
        self._of: dict[Address, Speaker] = {}
        self.configure(config)

    def configure(self, config: Config) -> None:
        self._of = {n.address: self.by_name[n.speaker] for n in config.neighbours}
        for name, speaker in self.by_name.items():
            speaker.set_remotes(_remote(n, config) for n in config.neighbours if n.speaker == name)

    def ready(self, neighbour: Address) -> bool:
        return neighbour in self._of and self._of[neighbour].ready(neighbour)

    def carry_out(self, output: Update | EndOfRib | Reset) -> None:
        speaker = self._of.get(output.neighbour)
        if speaker is None:
            return
        match output:
            case Update():
                speaker.send([output])
            case EndOfRib():
                speaker.send_end_of_rib(output.neighbour)
            case Reset():
                speaker.reset(*output)

    def leave_quietly(self) -> None:
        for speaker in self.by_name.values():
            speaker.leave_quietly()


def _remote(neighbour: Neighbour, config: Config) -> Remote:
    return Remote(
        neighbour.address,
        getattr(neighbour, "asn", config.controller.asn),
        neighbour.bgp_port,
        neighbour.hold_time_s,
        neighbour.graceful_restart_s,
        neighbour.reveal_password(),
        neighbour.ttl_security,
    )
