"""The `echo` key, which lets the switch watch a next hop by itself. See docs/echoes.md."""

from typing import Annotated

from pydantic import Field

from supercharger.config.values import Section


class Echo(Section):
    interval_ms: Annotated[float, Field(gt=0, le=1000)] = 10
    multiplier: Annotated[int, Field(ge=2, le=100)] = 3

    @property
    def detection_s(self) -> float:
        return self.interval_ms * self.multiplier / 1000
