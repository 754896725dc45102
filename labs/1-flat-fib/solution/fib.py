"""A FIB in two levels: a prefix points at its backup group, and the group at a next hop."""


def groups(routes):
    """A number for each pair of a best next hop and a backup."""
    return {pair: number for number, pair in enumerate(sorted(set(routes.values())), 1)}


def install(routes):
    numbers = groups(routes)
    hops = [f"nexthop add id {n} via {best} dev router-eth0" for (best, _), n in numbers.items()]
    return hops + [f"route add {prefix} nhid {numbers[pair]}" for prefix, pair in routes.items()]


def fail_over(routes, dead):
    return [
        f"nexthop replace id {number} via {backup} dev router-eth0"
        for (best, backup), number in groups(routes).items()
        if best == dead
    ]
