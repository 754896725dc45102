"""The daemon's BGP sessions, whichever speaker carries each."""

from collections.abc import Callable, Iterable
from itertools import groupby
from pathlib import Path

from supercharger import control
from supercharger.bgp.builtin import BuiltinSpeaker
from supercharger.bgp.exabgp.speaker import ExaBgpSpeaker, OwnExaBgpSpeaker
from supercharger.bgp.interface import Listener, Local, Remote
from supercharger.bgp.sessions import Speaker
from supercharger.bgp.status import SessionStatus
from supercharger.config import Config, NeighbourConfig, Peer
from supercharger.core.outputs import Reset
from supercharger.daemon.control_server import bound
from supercharger.model.addresses import Address, family_of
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
        local = Local(
            controller.asn,
            controller.address,
            controller.bgp_port,
            preserved,
            busy,
            controller.address6,
            controller.identifier,
        )
        for_exabgp = control.for_exabgp(Path(controller.control_socket))
        self.by_name: dict[str, Speaker] = {
            "builtin": BuiltinSpeaker(local, [], listener),
            "exabgp": ExaBgpSpeaker(local, [], listener),
            "own-exabgp": OwnExaBgpSpeaker(local, [], listener, lambda: bound(for_exabgp)),
        }
        # Whenever we stop, the switch goes on forwarding, so neighbours are to keep our routes.
        for speaker in self.by_name.values():
            speaker.leave_quietly()
        self._of: dict[Address, tuple[Speaker, Address]] = {}
        """For each of the engine's channels: the speaker, and the address of the session."""
        self.configure(config)

    def configure(self, config: Config) -> None:
        sessions = [(n, address) for n in config.neighbours for address in n.bgp_sessions]
        self._of = {
            channel: (self.by_name[n.speaker], address)
            for n, address in sessions
            for channel in n.bgp_sessions[address].values()
        }
        for name, speaker in self.by_name.items():
            speaker.set_remotes(_remote(n, a, config) for n, a in sessions if n.speaker == name)

    def ready(self, neighbour: Address) -> bool:
        speaker, session = self._of.get(neighbour, (None, neighbour))
        return speaker is not None and speaker.ready(session)

    def status(self, channel: Address) -> SessionStatus | None:
        speaker, session = self._of.get(channel, (None, channel))
        return speaker.status(session) if speaker else None

    def resume(self, channel: Address) -> None:
        speaker, session = self._of[channel]
        speaker.resume(session)

    def ask_for_routes(self, channel: Address) -> bool:
        speaker, session = self._of[channel]
        return speaker.ask_for_routes(session, family_of(channel))

    def carry_out(self, outputs: Iterable[Update | EndOfRib | Reset]) -> None:
        known = (output for output in outputs if output.neighbour in self._of)
        # Updates in a row share one write to the socket, which costs more than encoding them.
        for (neighbour, kind), run in groupby(known, lambda x: (x.neighbour, type(x))):
            speaker, session = self._of[neighbour]
            if kind is Update:
                updates = (output for output in run if isinstance(output, Update))
                same = session == neighbour
                speaker.send(updates if same else (Update(session, *each[1:]) for each in updates))
                continue
            for output in run:
                if isinstance(output, Reset):
                    speaker.reset(session, output.subcode, output.idle_s)
                else:
                    speaker.send_end_of_rib(session, family_of(neighbour))


def interrupted(old: Config, new: Config) -> list[str]:
    """The neighbours that would lose a session if one config took the other's place."""

    def sessions(config: Config) -> dict[tuple[str, Remote], str]:
        pairs = ((n, address) for n in config.neighbours for address in n.bgp_sessions)
        return {(n.speaker, _remote(n, address, config)): n.name for n, address in pairs}

    kept = sessions(new)
    return list(dict.fromkeys(name for each, name in sessions(old).items() if each not in kept))


def _remote(neighbour: NeighbourConfig, address: Address, config: Config) -> Remote:
    peer = neighbour if isinstance(neighbour, Peer) and neighbour.speaker == "builtin" else None
    return Remote(
        address,
        getattr(neighbour, "asn", config.controller.asn),
        neighbour.bgp_port,
        neighbour.hold_time_s,
        neighbour.graceful_restart_s,
        neighbour.reveal_password(),
        neighbour.ttl_security,
        local_role=peer.local_role if peer else None,
        strict_role=bool(peer and peer.strict_role),
        add_path=config.role == "beside",
        both_families=neighbour.session_over is not None,
    )
