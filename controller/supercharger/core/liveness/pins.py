"""Finds out when the MAC that the config gives a station is no longer that station's.

ARP that contradicts the config proves nothing, since anyone can send it. So the station is asked
where the config has it, and only its silence there bears the claim out.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from supercharger.core.liveness.probes import PROBES_A_ROUND, Prober, Silence
from supercharger.core.routing.site import Site
from supercharger.model.addresses import Address, Mac, format_address, format_mac
from supercharger.model.events import ArpSeen


@dataclass(slots=True)
class _Dispute:
    pin: tuple[Mac | None, int | None]
    mac: Mac
    """The one that it should have."""
    port: int | None
    """Where it was."""
    claim: ArpSeen | None = None
    """None once the station has answered where it should."""
    upheld: bool = False
    silence: Silence = field(default_factory=Silence)


class Pins:
    def __init__(
        self,
        site: Site,
        prober: Prober,
        changed: Callable[[], None],
        reconsider: Callable[[], None],
    ) -> None:
        self._site, self._changed, self._reconsider = site, changed, reconsider
        self._adjacencies = site.adjacencies
        self._prober = prober
        self._disputes: dict[Address, _Dispute] = {}
        self._asked: dict[Address, _Dispute] = {}
        self._confirmed: dict[Address, Mac] = {}

    @property
    def unconfirmed(self) -> list[Address]:
        """Those that have yet to be heard with the MAC in the config."""
        if not self._site.config.learns_stations:
            return []  # At an exchange any other MAC is shut out, and its session ends.
        pins = self._adjacencies.pins.values()
        return [
            pin.address
            for pin in pins
            if pin.mac not in (None, self._confirmed.get(pin.address))
            and not self._upheld(pin.address)
        ]

    @property
    def in_doubt(self) -> set[Address]:
        return {*self.unconfirmed, *filter(self.undecided, self._disputes)}

    def undecided(self, address: Address) -> bool:
        dispute = self._disputes.get(address)
        return dispute is not None and dispute.claim is not None and not dispute.upheld

    def awaits(self, seen: ArpSeen) -> bool:
        dispute = self._disputes.get(seen.address)
        return dispute is not None and dispute.silence.awaited and seen.mac == dispute.mac

    def cause(self, address: Address) -> str | None:
        """What is wrong with its pin, if that has been shown."""
        dispute = self._disputes.get(address)
        if not (dispute and dispute.upheld and dispute.claim):
            return None
        return (
            f"it answers from {format_mac(dispute.claim.mac)} on port {dispute.claim.port}, "
            f"and not from {format_mac(dispute.mac)}; correct its mac and port in the config"
        )

    def _upheld(self, address: Address) -> bool:
        return address in self._disputes and self._disputes[address].upheld

    def agreed(self, seen: ArpSeen) -> None:
        """This ARP packet is as the config has it."""
        if seen.address not in self._adjacencies.pins:
            return
        self._confirmed[seen.address] = seen.mac
        if dispute := self._disputes.get(seen.address):
            dispute.mac, dispute.port = seen.mac, seen.port
            dispute.silence.answered()
            self._close(seen.address, dispute)

    def contradicted(self, seen: ArpSeen, now: float) -> bool:
        """This one is not. True if it is to be believed all the same."""
        address, adjacencies = seen.address, self._adjacencies
        pin, place = adjacencies.pins.get(address), adjacencies.locate(address)
        dispute = self._disputes.get(address)
        if pin is None or (pin.mac, pin.port) == (None, None):
            return False
        if dispute is None:
            mac = pin.mac or (place and place[0])
            if not mac:
                return False
            port = pin.port if pin.port is not None else place and place[1]
            dispute = self._disputes[address] = _Dispute((pin.mac, pin.port), mac, port)
        # With its own MAC on another port a station is cut off, and so is seen to be down.
        if seen.mac == dispute.mac:
            return False
        dispute.claim = seen
        if dispute.upheld:
            self._prober.answered(address, now)
        return dispute.upheld and self._credible(dispute, seen)

    def _credible(self, dispute: _Dispute, claim: ArpSeen) -> bool:
        """New hardware on the old cable is believable. The switch follows it to no other port."""
        return claim.port == dispute.port and not self._adjacencies.wrong_port(claim)

    def review(self) -> None:
        """Catch up with a new config, and with next hops that have come into use."""
        for address, dispute in list(self._disputes.items()):
            pin = self._adjacencies.pins.get(address)
            if pin is None or (pin.mac, pin.port) != dispute.pin:
                self._close(address, dispute)
                del self._disputes[address]
            elif dispute.upheld:
                self._mark(address, True)

    def probe(self, now: float) -> bool:
        for address, dispute in self._disputes.items():
            if dispute.claim and now >= dispute.silence.due and len(self._asked) < PROBES_A_ROUND:
                self._prober.ask(address, (dispute.mac, dispute.pin[1]))
                dispute.silence.asked(now)
                self._asked[address] = dispute
        return bool(self._asked)

    def judge(self, intact: bool, now: float) -> None:
        asked, self._asked = self._asked, {}
        for address, dispute in asked.items():
            dispute.silence.round_over(intact, self._prober.interval_s, now)
            if address in self._disputes and dispute.claim:
                if not dispute.upheld and self._prober.gone(dispute.silence):
                    self._uphold(dispute, dispute.claim)
                if dispute.upheld:
                    text = f"{self._name(address)}: {self.cause(address)}"
                    if address in self._site.hops.by_address:
                        text += ". Until then it gets only the traffic that has no other way"
                    self._site.outbox.warn_rarely(f"pin {address}", text, now)

    def _uphold(self, dispute: _Dispute, claim: ArpSeen) -> None:
        dispute.upheld = True
        self._prober.doubt(claim.address)
        self._mark(claim.address, True)
        if self._credible(dispute, claim) and claim.mac not in self._adjacencies.reserved:
            self._site.hops.moved(self._adjacencies.learn(claim))
        else:
            # A next hop that is not located gets no tag, so the router finds it by itself.
            self._adjacencies.forget(claim.address)
        self._reconsider()

    def _close(self, address: Address, dispute: _Dispute) -> None:
        if dispute.upheld:
            self._site.outbox.info(f"{self._name(address)}: its MAC agrees with the config again")
            self._mark(address, False)
            self._reconsider()
        dispute.claim, dispute.upheld = None, False

    def _mark(self, address: Address, wrong: bool) -> None:
        hop = self._site.hops.by_address.get(address)
        if hop and hop.wrong_mac != wrong:
            hop.wrong_mac = wrong
            self._changed()

    def _name(self, address: Address) -> str:
        neighbour = self._site.neighbours.get(address)
        return neighbour.name if neighbour else f"next hop {format_address(address)}"
