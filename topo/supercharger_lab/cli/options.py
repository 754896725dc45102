"""The options that commands share. Each class adds some to the one before it."""

import enum
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import typer

from supercharger.config.echo import Echo
from supercharger.errors import InputError
from supercharger.model.addresses import Family
from supercharger_lab.addresses import Families
from supercharger_lab.infra import switches
from supercharger_lab.inputs import generated
from supercharger_lab.settings import Bfd, Settings, Side

MAX_PROBES_A_SECOND = 20_000
ECHO = Echo(interval_ms=1, multiplier=3)

Command = Callable[..., None]
LinkState = Annotated[
    bool, typer.Option("--link-state", help="Let the switch tell the controller of a lost link.")
]


class Switch(enum.Enum):
    BMV2 = "bmv2"
    EMBEDDED = "embedded"


class FamilyChoice(enum.Enum):
    IPV4 = "ipv4"
    IPV6 = "ipv6"
    BOTH = "both"


class Speaker(enum.Enum):
    BUILTIN = "builtin"
    EXABGP = "exabgp"


@dataclass(frozen=True, kw_only=True)
class Basic:
    switch: Annotated[
        Switch | None, typer.Option(help="By default BMv2 if simple_switch_grpc is on PATH.")
    ] = None
    output: Annotated[
        Path, typer.Option(metavar="FOLDER", help="For the results, the logs and the configs.")
    ]

    @property
    def switch_kind(self) -> switches.SwitchKind:
        return self.switch.value if self.switch else switches.default_kind()


@dataclass(frozen=True, kw_only=True)
class Routing(Basic):
    table: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Play an MRT or bgpdump file's two largest peers, or a list of prefixes.",
        ),
    ] = None
    prefixes: Annotated[
        int | None,
        typer.Option(
            min=1, max=generated.MAX_PREFIXES, help="Play a generated table of this size."
        ),
    ] = None
    family: Annotated[
        FamilyChoice, typer.Option(help="Of the routes, the sessions and the probes.")
    ] = FamilyChoice.IPV4
    seed: Annotated[int, typer.Option(help="The generated table's seed.")] = 0
    speaker: Annotated[
        Speaker, typer.Option(help="The controller's, for its sessions with the peers.")
    ] = Speaker.BUILTIN
    # These are the ranges that FRR accepts.
    bfd_interval_ms: Annotated[int, typer.Option(min=10, max=10_000, help="On every link.")] = (
        Bfd.interval_ms
    )
    bfd_multiplier: Annotated[int, typer.Option(min=2, max=255, help="On every link.")] = (
        Bfd.multiplier
    )
    echo: Annotated[
        bool, typer.Option("--echo", help="Let the switch watch the peers, every millisecond.")
    ] = False

    @property
    def families(self) -> Families:
        return tuple(Family) if self.family is FamilyChoice.BOTH else (Family(self.family.value),)

    def tools(self) -> tuple[str, ...]:
        """The further programs that these options need. It refuses options that do not agree."""
        return ()

    def settings(self) -> Settings:
        bfd = Bfd(self.bfd_interval_ms, self.bfd_multiplier)
        echo = ECHO if self.echo else None
        return Settings(
            self.switch_kind,
            self.output.absolute(),
            bfd,
            echo=echo,
            speaker=self.speaker.value,
            families=self.families,
        )


@dataclass(frozen=True, kw_only=True)
class Probing(Routing):
    flows: Annotated[int, typer.Option(min=1, max=1_000, help="Addresses to probe.")] = (
        Settings.flows
    )
    probe_interval_ms: Annotated[
        int, typer.Option(min=1, max=1_000, help="Between the packets of one flow.")
    ] = Settings.probe_interval_ms
    patient_bfd: Annotated[
        bool,
        typer.Option("--patient-bfd", help="Let BFD outlast stalls, except on the link to be cut."),
    ] = False

    def __post_init__(self) -> None:
        if (rate := self.flows * 1000 // self.probe_interval_ms) > MAX_PROBES_A_SECOND:
            raise InputError(
                f"--flows and --probe-interval-ms make {rate:,} probes a second. A software switch "
                f"starts to lose them above {MAX_PROBES_A_SECOND:,}."
            )

    def settings(self) -> Settings:
        probes = replace(super().settings(), patient_bfd=self.patient_bfd)
        return replace(probes, flows=self.flows, probe_interval_ms=self.probe_interval_ms)


@dataclass(frozen=True, kw_only=True)
class Comparing(Probing):
    only: Annotated[Side | None, typer.Option(help="Run one side instead of both.")] = None

    def settings(self) -> Settings:
        return replace(super().settings(), sides=(self.only,) if self.only else tuple(Side))


def shared(folder: str, **defaults: object) -> Callable[[Command], Command]:
    """Give a command an option for each field of its first parameter, which is a class above.

    Its output goes to that folder of results/, and `defaults` replace those of the fields.
    """
    defaults["output"] = Path("results", folder)

    def decorate(command: Command) -> Command:
        first, *own = inspect.signature(command).parameters.values()
        fields = inspect.signature(first.annotation).parameters

        @functools.wraps(command)
        def gather(**given: Any) -> None:
            options = first.annotation(**{name: given.pop(name) for name in fields})
            command(options, **given)

        # Typer reads a command's options from these two.
        parameters = [
            each.replace(kind=each.KEYWORD_ONLY, default=defaults.get(each.name, each.default))
            for each in (*own, *fields.values())
        ]
        vars(gather)["__signature__"] = inspect.Signature(parameters)
        gather.__annotations__ = {each.name: each.annotation for each in parameters}
        return gather

    return decorate
