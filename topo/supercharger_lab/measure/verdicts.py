"""Whether a scenario's JSON is right for a generated table and its default options.

This asks more than the scenario's own exit status, which has to hold for any table. It judges
where the packets went, and not how long anything took.
"""

from collections.abc import Iterator
from typing import Any

from supercharger.config.swift import SwiftConfig
from supercharger.planning.reactive import Application
from supercharger_lab.settings import Side

SCENARIOS = (
    "failover",
    "remote-failure",
    "cache",
    "controller-failure",
    "switch-failure",
    "exchange",
    "reactive",
)


def faults(result: dict[str, Any]) -> Iterator[str]:
    """All that is wrong with it."""
    if result["scenario"] == "reactive":
        wrong = (each for each in Application if not result[each]["within_model"])
        yield from (f"{each}: the counts are outside the model." for each in wrong)
        return
    yield from result["problems"]
    ours = result[Side.SUPERCHARGED]
    if "switch_failover" in ours and not (ours["switch_failover"] or {}).get("writes"):
        yield "The switch did not fail over: the flows waited for the router."
    if "reroutes" in ours and result["withdrawals"] >= SwiftConfig().infer_every:
        if not any(each["correct"] and each["rules"] for each in ours["reroutes"]):
            yield "Swift did not reroute round the link that failed."
        if not all(each["correct"] for each in ours["reroutes"]):
            yield "Swift named a link that had not failed."
    yield from (f"{what}: {count:,}." for what, count in _must_be_none(result) if count)


def _must_be_none(result: dict[str, Any]) -> Iterator[tuple[str, int]]:
    ours = result[Side.SUPERCHARGED]
    yield "Probes that came twice", ours["packets"]["duplicates"]
    match result["scenario"]:
        case "failover":
            yield "Prefixes without a backup", result["prefixes"] - ours["protected_prefixes"]
        case "cache":
            yield "Packets that came twice while the cache changed", result["duplicates"]
        case "controller-failure":
            found = ours["controller"]
            if not result.get("beside"):  # There, the copies go with their controller.
                yield "Changes of the router's FIB in the takeover", found["fib_changes"]
            yield "Drops by the pipeline in the takeover", sum(found["pipeline_drops"].values())
        case "switch-failure":
            yield "Changes of the router's FIB", ours["fib_changes"]
            yield "Live peers taken for dead", ours["peer_failures"]


def doubts(result: dict[str, Any]) -> Iterator[str]:
    """What a reader should look into. Times depend on the machine, so they fail no scenario."""
    yield from result.get("doubts", ())
    if Side.ALONE in result:
        alone, ours = (result[side]["outage_ms"]["max"] for side in Side)
        if ours - alone > 2 * result["resolution_ms"]:
            yield f"The worst outage is {ours - alone:,.0f} ms longer than with the router alone."


def summary(result: dict[str, Any]) -> str:
    if result["scenario"] == "reactive":
        return ", ".join(f"{each} {result[each]['messages']} messages" for each in Application)
    sides = (f"{s} {result[s]['outage_ms']['max']:,.0f} ms" for s in Side if s in result)
    return f"{result['prefixes']:,} prefixes, worst outage {', '.join(sides)}"
