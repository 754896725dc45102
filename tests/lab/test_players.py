"""What a neighbour hears from a peer of the lab, with a speaker that only takes notes."""

import asyncio
import multiprocessing

from supercharger.bgp.interface import Local, Remote
from supercharger.model.events import SessionDown, SessionUp
from supercharger_lab.inputs import generated
from supercharger_lab.nodes import peer_speaker

NEIGHBOUR = 2
FEED = generated.generate(300).preferred
LOST = sorted(FEED.routes)[::3]


class Speaker:
    def __init__(self):
        self.heard = []
        self.run = asyncio.Event().wait
        self.ready = lambda neighbour: True
        self.send = self.heard.extend
        self.send_end_of_rib = lambda neighbour: self.heard.append(None)


def heard_in_a_new_session(monkeypatch, *commands):
    speaker = Speaker()
    monkeypatch.setattr(peer_speaker, "BuiltinSpeaker", lambda *_: speaker)
    monkeypatch.setattr(peer_speaker.blackhole, "switch", lambda family, on: None)

    async def settle():
        for _ in range(100):
            await asyncio.sleep(0)

    async def play():
        ours, theirs = multiprocessing.Pipe()
        playing = peer_speaker._Playing(FEED, Local(FEED.asn, 1), [Remote(NEIGHBOUR, 64496)])
        serving = asyncio.create_task(playing.serve(theirs))
        playing._heard(SessionUp(NEIGHBOUR))
        for command in None, *commands:
            ours.send(command)
            await settle()
        playing._heard(SessionDown(NEIGHBOUR, "cut"))
        speaker.heard.clear()
        playing._heard(SessionUp(NEIGHBOUR))
        await settle()
        serving.cancel()

    asyncio.run(play())
    *updates, end_of_rib = speaker.heard
    assert end_of_rib is None
    assert not any(update.withdrawn for update in updates)
    return sorted(prefix for update in updates for prefix in update.announced)


def test_a_restored_peer_announces_what_it_has_left(monkeypatch):
    heard = heard_in_a_new_session(monkeypatch, peer_speaker._Loss(LOST, None))
    assert heard == sorted(FEED.routes.keys() - LOST)


def test_a_restored_peer_says_nothing_of_a_burst_that_is_over(monkeypatch):
    heard = heard_in_a_new_session(
        monkeypatch, peer_speaker._Loss(LOST, None), peer_speaker._Return(LOST)
    )
    assert heard == sorted(FEED.routes)
