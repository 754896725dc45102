"""`supercharger plan capacity`."""

from supercharger.cli.output import AsJson, print_facts, print_json, print_table, warn
from supercharger.cli.replay import GroupSize, Recordings


def capacity(files: Recordings, backup_group_size: GroupSize = 2, as_json: AsJson = False) -> None:
    """How many virtual next hops, tag bits and switch entries buy how much protection."""
    from supercharger.planning.capacity import protection
    from supercharger.replay import Options, Replay

    run = Replay(Options(backup_group_size=backup_group_size), warn)
    run.play(files)
    answer = protection(run.engine)
    if as_json:
        return print_json(answer)
    options = answer.pop("options")
    print_facts(answer)
    for option in options:
        share = option["link_protection"]
        option["link_protection"] = None if share is None else f"{share:.1%}"
    print_table(
        options,
        *("coded_links", "smallest_link", "link_protection", "virtual_next_hops", "tag_bits"),
        *("fits", "switch_entries", "rules_per_reroute"),
        title="Every option protects all prefixes with a backup against the loss of a peer.",
    )
    print(
        "\nLink protection: of the pairs of a prefix and a link of its best path for which another"
    )
    print("peer has a way round, the share that a tag covers.")
