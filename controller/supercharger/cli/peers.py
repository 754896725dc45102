"""Prints `show peers` and `show peer`."""

from supercharger.cli.output import date, duration, print_facts, print_table, say, words
from supercharger.control import Answer


def family_column(rows: list[Answer]) -> list[str]:
    return ["family"] * any(row.get("family") == "ipv6" for row in rows)


def _state(row: Answer) -> str:
    state = "shut" if row.get("shut") else str(row["state"])
    return f"{state}, drained" if row["drained"] else state


def _for_people(row: Answer) -> Answer:
    since = duration(row["state_s"]) if "state_s" in row else None
    return row | {"AS": row.get("asn") or None, "state": _state(row), "for": since}


def _why_down(row: Answer) -> str | None:
    if row.get("shut"):
        return f"`clear peer {row['name']} --open` lets it come up"
    return (
        f"kept down for {duration(row['idle_s'])}" if row.get("idle_s") else row.get("last_attempt")
    )


def _partner(partner: Answer) -> str:
    if partner["alive"]:
        return f"Its partner {partner['address']} is alive, as {partner['role']}."
    if partner["silent_s"] is None:
        return f"Its partner {partner['address']} has never been heard."
    return f"Its partner {partner['address']} has been silent for {duration(partner['silent_s'])}."


def peers(answer: Answer) -> None:
    if answer["own_link_lost"]:
        print("The controller's own link is down. Everything stays as it was.")
    print(f"This controller is the {answer['role']}.")
    if answer.get("partner"):
        say(_partner(answer["partner"]))
    peers, routers = ([*map(_for_people, answer[kind])] for kind in ("peers", "routers"))
    family = family_column(peers + routers)
    # An address shows its family, unless one session carries both.
    alike = len({(row["name"], row["address"]) for row in peers}) < len(peers)
    who = "name", *family * alike, "address"
    echoed = [row for row in peers if row.get("echo", "off") != "off"]
    bfd = ["bfd"] * any(row["bfd"] != "off" for row in peers)
    columns = "AS", "state", "for", *bfd, "routes", "exported", "port", "link"
    print_table(peers, *who, *columns, title="Peers")
    columns = "state", "for", "bfd", "routes", "prefixes", "protected", "pending"
    print_table(routers, *who, *columns, title="Routers")
    for row in routers:
        if row.get("doubt"):
            say(f"{row['name']} gets no copies: {row['doubt']}.")
    if echoed:
        rows = [row | {"why_not_armed": row["echo_reason"]} for row in echoed]
        print_table(rows, "name", *family, "echo", "first_seen_by", "why_not_armed", title="Echoes")
    everyone = {(row["name"], row.get("family")): row for row in peers + routers}.values()
    if rows := [row for row in everyone if row["ignored"] or row.get("rejected")]:
        print_table(rows, "name", *family, "rejected", "ignored", title="Input that is not used")
    rows = []
    for row in everyone:
        error, why = row["last_error"], _why_down(row)
        if error:
            rows.append(row | {"when": date(row.get("last_error_at")), "error": error})
        if why and why != error:
            rows.append(row | {"when": "now", "error": why})
    if rows:
        print_table(rows, "name", *family, "when", "error", title="Errors")


def _seconds(value: float | None) -> str | None:
    return None if value is None else f"{value:g} s"


def peer(answer: Answer) -> None:
    for index, row in enumerate(answer["sessions"]):
        print(end="\n" * bool(index))
        print_facts({key: value for key, value in _facts(row).items() if words(value)})
        errors = [each | {"when": date(each["at"])} for each in reversed(row["errors"])]
        if errors:
            print_table(errors, "when", "times", "error", title="Errors, the latest first")


def _facts(row: Answer) -> Answer:
    agreed, hold_time = row["negotiated"] or {}, _seconds(row["hold_time_s"])
    restart = _seconds(row["graceful_restart_s"])
    if agreed:
        offers = f"ours {hold_time}, theirs {agreed['offered_hold_time_s']} s"
        hold_time = f"{agreed['hold_time_s']} s ({offers})"
        restart = f"ours {restart}, theirs {agreed['restart_time_s']} s"
    bfd = row["bfd"]
    if row["bfd_interval_ms"]:
        bfd += f", {row['bfd_interval_ms']} ms x {row['bfd_multiplier']}"

    def some(*keys: str, of: Answer = row) -> Answer:
        return {key: of.get(key) for key in keys}

    return {
        **some("name", "participant", "link", "family", "address"),
        "AS": row.get("asn") or None,
        "state": f"{_state(row)}, for {duration(row['state_s'])}",
        "why_down": _why_down(row),
        "trusted_in": _seconds(row["trusted_in_s"]),
        "routes_held_for": _seconds(row["routes_held_for_s"]),
        **some("mac", "port", "speaker"),
        **some("router_id", "opened_by", "families", "capabilities", of=agreed),
        "hold_time": hold_time,
        "keepalive": _seconds(agreed.get("keepalive_s")),
        "graceful_restart": restart,
        "bfd": bfd,
        **some("echo", "echo_reason", "echo_round_trip_ms"),
        **some("routes", "max_prefixes", "rejected", "ignored", "end_of_rib", "exported"),
        **some("prefixes", "protected", "pending", "add_path", "bmp", "doubt"),
        "messages_received": agreed.get("received"),
        "messages_sent": agreed.get("sent"),
        "times_established": row["established"],
        **some("failures", "failures_seen_by"),
    }
