"""What passes between the controller and the process that runs ExaBGP.

On the control socket the controller asks for one attempt at a session by sending the neighbour's
address and one end of a new stream. The other way goes a heartbeat.

A stream carries whole BGP messages: those that ExaBGP received, and those that it is to send.
Since each has its own, one neighbour's table never holds up the news of another's failure. The
controller ends a session by closing the stream; ExaBGP, with a last message that says why.
"""

from supercharger.bgp.messages import HEADER_SIZE, MAX_SIZE
from supercharger.model import Loss

HEARTBEAT_S = 1

ENDED = bytes(HEADER_SIZE)
"""In place of a header, which no neighbour's message that is passed on can have."""


def encode_end(reason: str, loss: Loss) -> bytes:
    return ENDED + f"{loss.value} {' '.join(reason[:MAX_SIZE].split())}\n".encode()


def decode_end(data: bytes) -> tuple[str, Loss]:
    loss, _, reason = data.removeprefix(ENDED).decode().strip().partition(" ")
    return reason, Loss(loss)
