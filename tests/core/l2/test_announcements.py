from types import SimpleNamespace

from supercharger.core.dataplane.state import EntryStatus
from supercharger.core.l2.announcements import GratuitousArps
from supercharger.core.outputs import Outbox


def test_a_tag_is_announced_only_while_it_exists_and_the_switch_holds_it():
    kept, gone, replaced, coming = tags = [SimpleNamespace(mac=n, address=n) for n in range(4)]
    by_mac, outbox = {tag.mac: tag for tag in tags}, Outbox()
    arps = GratuitousArps(
        by_mac, lambda tag: EntryStatus.PENDING if tag is coming else EntryStatus.INSTALLED, outbox
    )
    for tag in tags:
        arps.add(tag)
    del by_mac[gone.mac]
    by_mac[replaced.mac] = SimpleNamespace(mac=replaced.mac, address=9)
    for second in range(20):
        arps.send_next([7], second)
    assert [(arp.sender, arp.port) for arp in outbox.take()] == [(kept.address, 7)] * 3
