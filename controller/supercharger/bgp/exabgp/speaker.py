"""The two speakers that use ExaBGP: one starts it, and the other is called by the user's."""

import asyncio
import base64
import contextlib
import logging
import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from supercharger.bgp import builtin, tcp
from supercharger.bgp.connection import OPEN_WAIT_S
from supercharger.bgp.exabgp.api import Api
from supercharger.bgp.interface import Listener, Local, Remote
from supercharger.bgp.sessions import Neighbour, Speaker
from supercharger.model.addresses import Address, format_address

log = logging.getLogger(__name__)

_MISSED_HEARTBEATS = 30
_HEARTBEATS_TO_CONNECT = 15
"""For a neighbour that went away just after it answered our probe."""
_NICENESS = 10
_RELAY = (
    "leave() { echo ' cut'; echo shutdown; }; { cat <&2; leave; } & cat >&2; leave; cat >/dev/null"
)
"""The API process. ExaBGP hands on its stderr, which is our socket. When that closes, as it does
if we are killed, this spoils any half of a command and has ExaBGP leave with no NOTIFICATION."""
_ENVIRONMENT = {
    "PATH": os.defpath,
    "RELAY": _RELAY,
    "EXABGP_ENVFILE": os.devnull,
    "exabgp_api_cli": "false",
    "exabgp_api_respawn": "false",
    "exabgp_bgp_openwait": str(OPEN_WAIT_S),
    "exabgp_log_enable": "false",  # It would go to stderr too, perhaps into the middle of a line.
    "exabgp_log_level": "CRITICAL",
    "exabgp_tcp_attempts": "1",
}


def _configuration(local: Local, remote: Remote) -> str:
    """Only numbers, addresses and base64 go into it."""
    key = base64.b64encode((remote.password or "").encode()).decode()
    families = " ".join(f"{family} unicast;" for family in remote.families)
    return f"""process controller {{
    run /bin/sh -c "eval $RELAY";
    encoder json;
}}
neighbor {format_address(remote.address)} {{
    router-id {format_address(local.identifier)};
    local-address {format_address(local.facing(remote.address))};
    local-as {local.asn:d};
    peer-as {remote.asn:d};
    connect {remote.port:d};
    hold-time {remote.hold_time_s:d};
    {f'md5-password "{key}"; md5-base64 true;' if key else ""}
    outgoing-ttl 255;
    {"incoming-ttl 255;" if remote.ttl_security else ""}
    adj-rib-in false;
    adj-rib-out true;
    manual-eor true;
    family {{ {families} }}
    {"nexthop { ipv4 unicast ipv6; }" if remote.extended_next_hop else ""}
    capability {{
        extended-message disable;
        route-refresh enable;
        graceful-restart {remote.restart_time_s or "disable"};
    }}
    api {{
        processes [ controller ];
        neighbor-changes;
        fsm;
        receive {{ packets; open; update; keepalive; notification; }}
    }}
}}
"""


class ExaBgpSpeaker(Speaker):
    """Starts an ExaBGP for each attempt at a session, and accepts no call.

    One for all would have to reload its config, which it skips while routes wait for any
    neighbour, and would begin a new session with the routes of the last.
    """

    def __init__(self, local: Local, remotes: Sequence[Remote], listener: Listener) -> None:
        super().__init__(local, remotes, listener)
        self.pids: dict[Address, int] = {}
        """The process that each neighbour had last."""
        self._beyond_exabgp: set[Address] = set()

    async def run(self) -> None:
        # The processes outlive our cancellation, so that they can tell the neighbours of it.
        dialling = asyncio.create_task(self._dial_all(self._connect))
        try:
            await asyncio.shield(dialling)
        finally:
            try:
                await self._shut_down()
            finally:
                dialling.cancel()
                await asyncio.wait([dialling])

    async def _connect(self, neighbour: Neighbour) -> None:
        address = neighbour.remote.address
        if address in self._beyond_exabgp:
            return await builtin.connect(neighbour)
        # ExaBGP would call a neighbour that refuses 100 times a second, and never say so.
        (await tcp.dial(self._local.facing(address), neighbour.remote, probe=True)).close()
        api = Api(lambda: {address: neighbour}, shared=False)
        ours, theirs = socket.socketpair()
        with theirs, tempfile.NamedTemporaryFile("w", prefix="supercharger-exabgp-") as config:
            await asyncio.get_running_loop().create_unix_connection(lambda: api, sock=ours)
            with contextlib.closing(api):
                config.write(_configuration(self._local, neighbour.remote))
                config.flush()
                process = await _start(config.name, theirs)
                theirs.close()
                self.pids[address] = process.pid
                api.command("# started")
                api.after_all(config.close)
                exited = asyncio.create_task(process.wait())
                try:
                    await _watch(neighbour, api, exited)
                finally:
                    try:
                        for session in neighbour.closing:
                            await session.released.wait()
                    finally:
                        with contextlib.suppress(ProcessLookupError):
                            process.kill()
                        await exited
        if api.overstrict:
            self._beyond_exabgp.add(address)
            log.warning(
                "ExaBGP reset the session with %s for an UPDATE that needs no reset, so the "
                'built-in speaker carries it from now on. Give this peer speaker = "builtin".',
                format_address(address),
            )


async def _start(config: str, channel: socket.socket) -> asyncio.subprocess.Process:
    # A user namespace may have no `nobody` to become, and there root is not really root.
    root = os.getuid() == 0 and "4294967295" in Path("/proc/self/uid_map").read_text()
    inherited = {k: v for k, v in os.environ.items() if not k.lower().startswith("exabgp")}
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", "exabgp", "server", config),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=channel.fileno(),
        env=inherited | _ENVIRONMENT | {"exabgp_daemon_user": "nobody" if root else "root"},
        extra_groups=[] if root and os.getgroups() else None,
        process_group=0,  # Ctrl-C is for the controller, which then ends the sessions.
    )
    with contextlib.suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, process.pid, os.nice(0) + _NICENESS)
    return process


async def _watch(neighbour: Neighbour, api: Api, exited: asyncio.Task[int]) -> None:
    """Returns when the attempt is over. Beats are counted, so our own stall is not its fault."""
    name, missed, answered = format_address(neighbour.remote.address), 0, 0
    ends: list[asyncio.Future[Any]] = [exited, api.session_ended]
    while missed < _MISSED_HEARTBEATS:
        heard = api.heard
        api.command("# heartbeat")
        await asyncio.wait(ends, timeout=1, return_when="FIRST_COMPLETED")
        if exited.done():
            api.transport.write_eof()
            await api.lost.wait()  # Its last lines may still be on their way.
            if not api.session_ended.done():
                log.error("the ExaBGP for %s ended with status %d", name, exited.result())
        if (
            api.lost.is_set()
            or api.session_ended.done()
            or (neighbour.idle and not neighbour.session)
        ):
            return
        missed, answered = (0, answered + 1) if api.heard > heard else (missed + 1, answered)
        if answered > _HEARTBEATS_TO_CONNECT and not api.connected:
            raise TimeoutError
    log.error("the ExaBGP for %s stopped answering; starting another", name)


class OwnExaBgpSpeaker(Speaker):
    """Serves the sessions of any ExaBGP whose `supercharger exabgp` calls on `bind()`."""

    def __init__(
        self,
        local: Local,
        remotes: Sequence[Remote],
        listener: Listener,
        bind: Callable[[], contextlib.AbstractContextManager[socket.socket]],
    ) -> None:
        super().__init__(local, remotes, listener)
        self._bind = bind
        self._apis: list[Api] = []

    async def run(self) -> None:
        while not self._neighbours:
            self._changed.clear()
            await self._changed.wait()
        with self._bind() as sock:
            server = await asyncio.get_running_loop().create_unix_server(self._accept, sock=sock)
            try:
                await self._dial_all(self._ask)
            finally:
                server.close()
                await self._shut_down()
                for api in self._apis:
                    api.close()

    def _accept(self) -> Api:
        api = Api(lambda: self._neighbours, shared=True)
        self._apis = [*(each for each in self._apis if not each.lost.is_set()), api]
        return api

    async def _ask(self, neighbour: Neighbour) -> None:
        """Its session may be up already: it was idle, or is new to our config."""
        asked = [api for api in self._apis if api.heard and not api.lost.is_set()]
        for api in asked:
            api.command(f"show neighbor {format_address(neighbour.remote.address)} extensive")
        if not asked:
            raise OSError("no ExaBGP has `supercharger exabgp` running as its API process")
