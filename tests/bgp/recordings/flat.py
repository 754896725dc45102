"""A recording as one item per route, however the file groups them."""

from supercharger.bgp.recordings import read
from supercharger.model.events import Ignored, Update


def flatten(path, warn):
    for *origin, event in read(path, warn):
        origin.append(event.neighbour)
        if isinstance(event, Update):
            yield from (("withdrawn", *origin, prefix, None) for prefix in event.withdrawn)
            yield from (("route", *origin, prefix, event.attributes) for prefix in event.announced)
        elif isinstance(event, Ignored):
            yield from [(event.kind, *origin)] * event.number
        else:
            yield "down", *origin
