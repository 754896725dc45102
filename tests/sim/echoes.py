"""A simulated switch's levels: what stages/echo.p4 and failover.p4 do with its entries."""

from collections import Counter

from supercharger.core.dataplane import schema
from supercharger.core.dataplane.echoes import DEAD, Kind
from supercharger.core.dataplane.entries import Table
from supercharger.core.dataplane.trace import Exit
from supercharger.core.outputs import EchoOrder
from supercharger.model.events import EchoReport


class Levels:
    """`round_trip(mac)` gives the seconds that one echo takes, or None if it is lost."""

    def __init__(self):
        self.of = Counter()

    @property
    def dead(self):
        return {number for number, level in self.of.items() if level == DEAD}

    def obey(self, entries, order, round_trip):
        """Returns the reports."""
        number, found = order.next_hop, self.of[order.next_hop]
        self.of[number] = order.level or min(found + (order.kind == Kind.TICK), DEAD)
        if order.kind == Kind.READ or (order.kind == Kind.TICK and found == DEAD - 1):
            return [EchoReport(number, order.kind, found)]
        echo = schema.echo.get(entries, number)
        if echo is None or (order.kind == Kind.TICK and found == DEAD):
            return []
        took_s = round_trip(schema.echo.mac_of(echo))
        place = schema.echo.port_of(echo), schema.echo.token_of(echo), 254
        kind = 0xFFFF if order.kind == Kind.TICK else 0xFFFF0000
        back = entries[Table.ECHO_RETURN].get((*place, kind))
        if took_s is None or back is None:
            return []
        if back.name == "reported":
            return [EchoReport(number, Kind.RETURNED, self.of[number], took_s)]
        self.of[number] = schema.echo_return.level_of(back)
        return []

    def traffic(self, entries, round_trip, intervals=5):
        """Every next hop has had packets for so many intervals. Returns the reports."""
        ticks = [EchoOrder(0, 0, n, Kind.TICK, 0) for (n,) in entries[Table.ECHO_CLOCK]] * intervals
        return [report for tick in ticks for report in self.obey(entries, tick, round_trip)]

    def exit(self, entries, router, mac, way):
        """Where a frame for this tag goes, if its first choice is `way`."""
        dead, admit = self.dead, schema.tag.get(entries, router=router, tag=mac)
        if not (dead and admit and isinstance(way, Exit)):
            return way
        hops = {number: action for (number,), action in entries[Table.NEXT_HOP].items()}
        armed = (n for n in dead if n in hops and schema.armed.get(entries, n))
        named = schema.fallback.get(entries, schema.tag.group_of(admit))
        if not (named and any(hops[n].arguments[:2] == way[:2] for n in armed)):
            return way
        live = [number for number in named.arguments if number and number not in dead]
        return Exit(*hops[live[0]].arguments[:2]) if live else way
