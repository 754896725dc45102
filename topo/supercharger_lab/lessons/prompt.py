"""Mininet's prompt with a lesson's own commands."""

import inspect
import os
import sys
from collections.abc import Callable
from pathlib import Path

from mininet.cli import CLI
from mininet.log import setLogLevel

from supercharger.errors import InputError, RunError
from supercharger_lab.infra.network import Network
from supercharger_lab.lessons.work import Work

Command = Callable[[], None]


class _Prompt(CLI):  # type: ignore[misc]
    def __init__(self, network: Network, commands: tuple[Command, ...]) -> None:
        self._commands = {command.__name__: command for command in commands}
        super().__init__(network.mininet)

    def default(self, line: str) -> None:
        name, *rest = line.split()
        try:
            if name == "supercharger":
                self.do_sh(line)
            elif name not in self._commands:
                super().default(line)
            elif rest:
                print(f"`{name}` takes no arguments.")
            else:
                self._commands[name]()
        except (InputError, RunError) as error:
            print(error)

    def do_source(self, line: str) -> None:
        """Run a command on the host `source`, such as: source ip route"""
        super().default(f"source {line}")


def stay_up(work: Work, network: Network, *commands: Command) -> None:
    """A command is typed as its function's name, and the banner shows its docstring."""
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    print(f"\nThe lesson is up. Follow {work.folder / 'README.md'}.\n")
    for command in commands:
        print(f"  {command.__name__:<10}{inspect.getdoc(command)}")
    print(f"  {'exit':<10}End the lesson, and leave nothing behind.\n", flush=True)
    setLogLevel("output")
    _Prompt(network, commands)
