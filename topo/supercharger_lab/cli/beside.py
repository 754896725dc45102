"""The options of the commands that can run beside the router."""

import enum
from dataclasses import dataclass, replace
from typing import Annotated

import typer

from supercharger.errors import InputError
from supercharger_lab.cli.options import Comparing, Probing, Routing
from supercharger_lab.settings import Beside, Settings


class Router(enum.Enum):
    FRR = "frr"
    BIRD = "bird"


class RoutesFrom(enum.Enum):
    ADD_PATH = "add-path"
    BMP = "bmp"


@dataclass(frozen=True, kw_only=True)
class RoutingEitherWay(Routing):
    beside: Annotated[
        bool, typer.Option("--beside", help="Let the router keep its sessions, each on a link.")
    ] = False
    router: Annotated[Router, typer.Option(help="With --beside.")] = Router.FRR
    routes_from: Annotated[
        RoutesFrom | None,
        typer.Option(help="With --beside. By default FRR uses bmp."),
    ] = None

    def tools(self) -> tuple[str, ...]:
        bird = self.router is Router.BIRD
        if not self.beside and (bird or self.routes_from):
            raise InputError(f"{'--router' if bird else '--routes-from'} needs --beside.")
        if bird and self.routes_from is RoutesFrom.BMP:
            raise InputError("The lab's BIRD has no BMP. Use --routes-from add-path, or FRR.")
        return ("bird",) if bird else ("vtysh",) * self.beside

    def settings(self) -> Settings:
        if not self.beside:
            return super().settings()
        usual = RoutesFrom.BMP if self.router is Router.FRR else RoutesFrom.ADD_PATH
        beside = Beside(self.router.value, (self.routes_from or usual).value)
        return replace(super().settings(), beside=beside, speaker="builtin")


@dataclass(frozen=True, kw_only=True)
class ProbingEitherWay(RoutingEitherWay, Probing):
    pass


@dataclass(frozen=True, kw_only=True)
class ComparingEitherWay(RoutingEitherWay, Comparing):
    pass
