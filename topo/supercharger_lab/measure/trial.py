"""The steps round any failure: probes that run before it, and the outages after it."""

import statistics
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from supercharger.errors import RunError
from supercharger.model.addresses import family_of
from supercharger_lab import progress
from supercharger_lab.addresses import PREFERRED, Station
from supercharger_lab.inputs.flows import Flow
from supercharger_lab.lab import Lab, NotConvergedError
from supercharger_lab.measure import host
from supercharger_lab.measure.outages import Outage, outages
from supercharger_lab.measure.probes import Probes
from supercharger_lab.measure.results import Measurement

_STRAGGLERS_S = 10
"""How long flows get to come back after the router has converged."""


def _by_family(flows: Sequence[Flow], lost: Sequence[Outage]) -> dict[str, dict[str, float]]:
    times: dict[str, list[float]] = {}
    for flow, outage in zip(flows, lost, strict=True):
        times.setdefault(family_of(flow.address).value, []).append(round(outage.ms, 1))
    return {
        family: {"flows": len(each), "median_ms": statistics.median(each), "max_ms": max(each)}
        for family, each in times.items()
    }


class Trial:
    """Once it is made, every flow has been arriving by the preferred peer for a while."""

    def __init__(self, lab: Lab, flows: Sequence[Flow]) -> None:
        self._lab, self._flows = lab, flows
        lab.wait_for_echoes()
        self.probes = Probes(lab.processes, lab.network, flows, lab.settings.probe_interval_ms)
        lab.processes.wait(
            f"all flows to go by {PREFERRED.name}", lambda: self.probes.all_arrive_by(PREFERRED)
        )
        self.probes.restart()
        lab.processes.wait(
            "traffic before the failure",
            lambda: all(flow.packets >= 20 for flow in self.probes.sample().flows),
        )
        self._false_failures = lab.bfd_failures()

    def check_undisturbed(self) -> None:
        if not self.probes.all_arrive_by(PREFERRED):
            raise RunError(
                f"Flows left {PREFERRED.name} before it was failed, so there is nothing to "
                f"measure. The logs are in {self._lab.processes.logs}."
            )

    def cut_preferred(self) -> int:
        """Cut the preferred peer off, and return when, in nanoseconds."""
        self._lab.sharpen_bfd(PREFERRED)
        self._lab.wait_for_echoes()
        self.check_undisturbed()
        if self._lab.settings.without_controller:
            self._lab.kill_controllers()
        self._lab.network.cut(PREFERRED)
        cut = time.time_ns()
        self._lab.say(f"cut the link of {PREFERRED.name}; measuring until the router has converged")
        return cut

    def finish(
        self,
        failed_at: int,
        converge: Callable[[], float] | None,
        via: Station,
        *,
        true_bfd_failures: int,
    ) -> Measurement:
        """Go on until the flows come by that peer, and the router has converged.

        `converge` waits for that, and returns when it happened. None if it cannot.
        """
        lab, probes = self._lab, self.probes
        converged_s = None
        try:
            converged_s = max(0, converge() - failed_at / 1e9) if converge else None
        except NotConvergedError as error:
            progress.warn(str(error))
        with suppress(RunError):
            # Flows that stay away are a result, and are counted below.
            lab.processes.wait("flows", lambda: probes.all_arrive_by(via), limit_s=_STRAGGLERS_S)
        sample = probes.sample()
        lost = outages(sample, failed_at, via.name, probes.recent_ns)
        return Measurement(
            flows=lost,
            converged_s=converged_s,
            false_bfd_failures=max(self._false_failures, lab.bfd_failures() - true_bfd_failures),
            sender_gap_ms=sample.sender_gap / 1e6,
            stolen_share=host.stolen_since(lab.ticks_at_start),
            sink_drops=sample.sink_drops,
            details={"packets": sample.packets(), "by_family": _by_family(self._flows, lost)},
            failed_at=failed_at / 1e9,
            steps=tuple(progress.steps),
        )
