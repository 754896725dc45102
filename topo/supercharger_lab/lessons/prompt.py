"""A lesson's banner and prompt."""

from collections.abc import Sequence

from supercharger_lab.infra.network import Network
from supercharger_lab.lessons.work import Work
from supercharger_lab.prompt.shell import Command, Prompt, summary


def stay_up(work: Work, network: Network, *commands: Command, words: Sequence[str] = ()) -> None:
    print(f"\nThe lesson is up. Follow {work.folder / 'README.md'}.\n")
    print(summary(commands), flush=True)
    Prompt(network, commands, words)
