"""What passes between the controller and the process that runs ExaBGP.

On the control socket the controller asks for one attempt at a session by sending an `Attempt`
and one end of a new stream, so a password is in no file. The other way goes a heartbeat.

A stream carries whole BGP messages: those that ExaBGP received, and those that it is to send.
Since each has its own, one neighbour's table never holds up the news of another's failure. The
controller ends a session by closing the stream; ExaBGP, with a last message that says why.
"""

import json
from dataclasses import astuple
from typing import NamedTuple

from supercharger.bgp.base import Remote
from supercharger.bgp.messages import HEADER_SIZE, MAX_SIZE, Restart
from supercharger.model import Address, Loss

HEARTBEAT_S = 1

ENDED = bytes(HEADER_SIZE)
"""In place of a header, which no neighbour's message that is passed on can have."""


class Attempt(NamedTuple):
    """All that ExaBGP knows of a neighbour, which is how neighbours come and go while it runs."""

    asn: int
    address: Address
    remote: Remote
    restart: Restart

    def encode(self) -> bytes:
        return json.dumps([self.asn, self.address, astuple(self.remote), self.restart]).encode()

    @classmethod
    def decode(cls, data: bytes) -> "Attempt":
        asn, address, remote, restart = json.loads(data)
        return cls(asn, address, Remote(*remote), Restart(*restart))


def encode_end(reason: str, loss: Loss) -> bytes:
    return ENDED + f"{loss.value} {' '.join(reason[:MAX_SIZE].split())}\n".encode()


def decode_end(data: bytes) -> tuple[str, Loss]:
    loss, _, reason = data.removeprefix(ENDED).decode().strip().partition(" ")
    return reason, Loss(loss)
