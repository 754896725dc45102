"""A flat FIB: every prefix has its own copy of its next hop.

`routes` maps each prefix to its best next hop and its backup:
    {"100.64.0.0/24": ("10.0.0.11", "10.0.0.12"), ...}
Both functions return commands for `ip`, without the word `ip`. Each command is one write.
"""


def install(routes):
    """Fill an empty FIB."""
    return [f"route add {prefix} via {best}" for prefix, (best, backup) in routes.items()]


def fail_over(routes, dead):
    """The next hop `dead` has failed. Move its traffic."""
    return [
        f"route replace {prefix} via {backup}"
        for prefix, (best, backup) in routes.items()
        if best == dead
    ]
