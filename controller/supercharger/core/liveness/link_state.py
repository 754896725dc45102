"""What the switches have said about their ports' links."""

from supercharger.model.events import LinkState


class Ports:
    def __init__(self, switches: int) -> None:
        self._up: list[dict[int, bool | None]] = [{} for _ in range(switches)]

    def lost(self, event: LinkState) -> bool:
        """Take the report in. True if the port had a link on that switch, and now has none.

        A port that is down when first heard of proves nothing: a slip in the config could make
        it stand for a neighbour that is well.
        """
        ports = self._up[event.switch]
        was_up, ports[event.port] = ports.get(event.port), event.up
        return bool(was_up) and event.up is False

    def down_everywhere(self, port: int) -> bool:
        return all(each.get(port) is False for each in self._up)
