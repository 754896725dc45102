"""The keys that give a host its addresses, and a neighbour its sessions. See docs/ipv6.md."""

from typing import Literal, Self

from pydantic import model_validator

from supercharger.config.values import AnyHost, Host6, Section
from supercharger.model.addresses import Address, Family, family_of, is_ipv6, stand_in


class Addresses(Section):
    address: AnyHost
    address6: Host6 | None = None
    """A second one, for a host whose `address` is IPv4."""

    @model_validator(mode="after")
    def _one_of_each_family(self) -> Self:
        if self.address6 is not None and is_ipv6(self.address):
            raise ValueError("address is IPv6 already, so there can be no address6")
        return self

    @property
    def addresses(self) -> dict[Family, Address]:
        return {family_of(a): a for a in (self.address, self.address6) if a is not None}


class Sessions(Addresses):
    session_over: Literal["ipv4", "ipv6"] | None = None
    """One session carries both families. By default each address has a session for its own."""

    @model_validator(mode="after")
    def _has_that_address(self) -> Self:
        if self.session_over and Family(self.session_over) not in self.addresses:
            label = Family(self.session_over).label
            raise ValueError(f'session_over = "{self.session_over}" takes an {label} address')
        return self

    @property
    def channel_addresses(self) -> dict[Family, Address]:
        """What names it in each family whose routes it has: an address, or else a stand-in."""
        own = self.addresses
        if not self.session_over:
            return own
        return {family: own.get(family) or stand_in(self.address) for family in Family}

    @property
    def bgp_sessions(self) -> dict[Address, dict[Family, Address]]:
        """The address of each BGP session, with those of the channels that it carries."""
        if self.session_over:
            return {self.addresses[Family(self.session_over)]: self.channel_addresses}
        return {address: {family: address} for family, address in self.addresses.items()}
