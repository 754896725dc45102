def choose(routes, traffic, room):
    """The busiest prefixes first, each with those that it would hide, if they all fit."""
    chosen = set()
    for prefix in sorted(routes, key=traffic.get, reverse=True):
        more = chosen | family(prefix, routes)
        if len(more) <= room:
            chosen = more
    return chosen


def family(prefix, routes):
    """The prefix, and what must be in the router with it."""
    members = {prefix}
    inside = (other for other in routes if other.subnet_of(prefix))
    for other in sorted(inside, key=lambda each: each.prefixlen):
        covers = (member for member in members if other.subnet_of(member))
        match = max(covers, key=lambda each: each.prefixlen)
        if routes[other] != routes[match]:
            members.add(other)
    return members
