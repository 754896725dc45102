"""Mininet's prompt, with `trace` and the commands of a lab or a lesson."""

import inspect
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from mininet.cli import CLI
from mininet.log import setLogLevel

from supercharger.errors import InputError, RunError
from supercharger_lab.addresses import CONTROLLER
from supercharger_lab.infra.network import Network
from supercharger_lab.nodes.configs import SOCKETS
from supercharger_lab.prompt.trace import trace

Command = Callable[..., None]
"""It is typed as its function's name, takes words, and is described by its docstring."""


def summary(commands: Sequence[Command]) -> str:
    described = {command.__name__: inspect.getdoc(command) for command in commands}
    described["trace"] = "Follow a packet through the P4 program: trace ADDRESS, trace arp ADDRESS"
    described["exit"] = "End the network, and leave nothing behind."
    return "".join(f"  {name:<10}{text}\n" for name, text in described.items())


class Prompt(CLI):  # type: ignore[misc]
    """Making one runs it, until `exit`. Tab completes an argument from `words`."""

    def __init__(
        self,
        network: Network,
        commands: Sequence[Command],
        words: Sequence[str] = (),
        socket: Callable[[], Path] = lambda: SOCKETS[CONTROLLER],
    ) -> None:
        self._network = network
        self._commands = {command.__name__: command for command in commands}
        self._words = words
        self._socket = socket
        programs = str(Path(sys.executable).parent)
        os.environ["PATH"] = os.pathsep.join([programs, *os.get_exec_path()])
        setLogLevel("output")
        super().__init__(network.mininet)

    def onecmd(self, line: str) -> object:
        name, *words = line.split() or [""]
        try:
            if name not in self._commands:
                return super().onecmd(line)
            command = self._commands[name]
            if len(words) > len(inspect.signature(command).parameters):
                raise InputError(f"Too many arguments for `{name}`. {inspect.getdoc(command)}")
            command(*words)
        except (InputError, RunError) as error:
            print(error)
        return None

    def completenames(self, text: str, *rest: object) -> list[str]:
        own = [name for name in self._commands if name.startswith(text)]
        return [*own, *super().completenames(text, *rest)]

    def completedefault(self, text: str, *_: object) -> list[str]:
        return [word for word in self._words if word.startswith(text)]

    def do_help(self, line: str) -> None:
        """List the commands, or describe one: help trace"""
        if line in self._commands:
            print(inspect.getdoc(self._commands[line]))
            return
        super().do_help(line)
        if not line:
            print(f"Here you also have:\n{summary(list(self._commands.values()))}")

    def do_trace(self, line: str) -> None:
        """trace ADDRESS [UDP_PORT]   a packet from the source, as the router sends it on
        trace arp ADDRESS          the router's ARP request, or its neighbour solicitation

        It shows the parser's states, each table's hit or miss, and the packet's fate, in a copy
        of the program and the entries that the switch holds now. No packet is sent. Meters are
        taken to be green and registers to be 0, unless you add a value: all_levels[1]=255"""
        trace(self._network, *line.split())

    def do_supercharger(self, line: str) -> None:
        """Run the controller's command line, such as: supercharger show peers"""
        self.do_sh(f"SUPERCHARGER_SOCKET={self._socket()} supercharger {line}")

    def do_source(self, line: str) -> None:
        """Run a command on the host `source`, such as: source ip route"""
        self.default(f"source {line}")
