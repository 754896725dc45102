from types import SimpleNamespace

from supercharger.core.dataplane.state import EntryStatus
from supercharger.core.l2.announcements import Announcements
from supercharger.core.outputs import Outbox


def test_a_tag_is_announced_only_while_it_exists_and_the_switch_holds_it():
    kept, gone, replaced, coming = tags = [SimpleNamespace(mac=n, address=n) for n in range(4)]
    by_mac, outbox = {tag.mac: tag for tag in tags}, Outbox()
    arps = Announcements(
        by_mac,
        lambda tag: EntryStatus.PENDING if tag is coming else EntryStatus.INSTALLED,
        [7],
        outbox,
    )
    for tag in tags:
        arps.add(tag)
    del by_mac[gone.mac]
    by_mac[replaced.mac] = SimpleNamespace(mac=replaced.mac, address=9)
    for second in range(20):
        arps.send_next(second)
    assert [(arp.sender, arp.port) for arp in outbox.take()] == [(kept.address, 7)] * 3


def test_announcements_and_refreshes_share_ten_packets_a_second_and_new_tags_go_first():
    by_mac, outbox = {n: SimpleNamespace(mac=n, address=n) for n in range(1, 21)}, Outbox()
    router, hops = 100, range(101, 121)
    macs = {address: address for address in (router, *hops)}
    arps = Announcements(by_mac, lambda tag: EntryStatus.INSTALLED, [7], outbox)
    for tag in by_mac.values():
        arps.add(tag)
    senders = []
    for second in range(12):
        for step in range(64):
            arps.refresh(router, hops, macs, second + step / 64)
            arps.send_next(second + step / 64)
        sent = [arp.sender for arp in outbox.take()]
        assert len(sent) <= 10
        senders += sent
    assert senders[:20] == [*by_mac]
    assert sorted(senders) == sorted([*by_mac] * 3 + [*hops])
