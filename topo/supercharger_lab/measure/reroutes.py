"""Swift's reroutes after a far link has failed, timed from that failure."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from supercharger.core.routing.as_links import format_link, link_between
from supercharger_lab.inputs.far_links import FarLink
from supercharger_lab.measure import timeline
from supercharger_lab.nodes.controller import Controller


def timed(
    controller: Controller, logs: Path, link: FarLink, failed_at: float
) -> Iterator[dict[str, Any]]:
    for reroute in controller.ask("reroutes")["reroutes"]:
        # The controller counts from the first withdrawal that it has read, we from the first sent.
        on_the_way_ms = (reroute["started_at"] - failed_at) * 1000
        inferred, installed = (
            None if reroute[key] is None else round(on_the_way_ms + reroute[key], 1)
            for key in ("inferred_after_ms", "installed_after_ms")
        )
        named_at = _named_at(logs, format_link(reroute["link"]), failed_at)
        yield {
            **{k: reroute[k] for k in ("link", "withdrawals", "prefixes", "rules", "packets")},
            "correct": link_between(*reroute["link"]) == link.ends,
            "first_read_after_ms": round(on_the_way_ms, 1),
            "inferred_after_ms": inferred,
            "named_after_ms": named_at and round((named_at - failed_at) * 1000, 1),
            "installed_after_ms": installed,
        }


def _named_at(logs: Path, link: str, since: float) -> float | None:
    """The engine has no clock, so only the log tells when an inference was over."""
    verdict = re.compile(rf"point to a failure of .*\b{link}\b")
    times = (at for at, text in timeline.controller_log(logs) if verdict.search(text))
    # The log cuts its times down to the millisecond.
    return next((at + 0.0005 for at in times if at >= since), None)


def describe(reroutes: list[dict[str, Any]], no_burst: str | None) -> str:
    lines = []
    for each in reroutes:
        installed = each["installed_after_ms"]
        lines.append(
            f"Swift named {format_link(each['link'])} from {each['withdrawals']:,} withdrawals, "
            f"{each['inferred_after_ms']:,.0f} ms after the first; "
            + (
                "it had no rule for that link."
                if installed is None
                else f"the switch had the rules after {installed:,.0f} ms."
            )
        )
    return "\n".join(lines) or no_burst or "Swift named no link."
