def choose(routes, traffic, room):
    """Return the set of prefixes that the router is to hold: `room` of them at most.

    `routes` maps every prefix to a number that stands for its next hop, and `traffic` maps it to
    its bytes. A prefix is an `ipaddress.IPv4Network`: it has `prefixlen` and `subnet_of(other)`.
    """
    busiest_first = sorted(routes, key=traffic.get, reverse=True)
    return set(busiest_first[:room])
