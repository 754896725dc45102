"""The same announcements go to us and to BIRD, and each participant must be sent the same."""

import asyncio
import time
from random import Random

from supercharger.bgp.builtin import BuiltinSpeaker
from supercharger.bgp.interface import Local, Remote
from supercharger.model.addresses import format_prefix, parse_address, parse_prefix
from supercharger.model.events import Update
from supercharger.model.routes import BLACKHOLE, GRACEFUL_SHUTDOWN, NO_EXPORT, Attributes
from tests.routers.route_servers import (
    ASNS,
    BIRD,
    OURS,
    RS_ASN,
    WITH_ROLE,
    address,
    route_servers,
)

PREFIXES = [
    *(f"20.{n}.0.0/{length}" for n in range(0, 80, 4) for length in (16, 17, 24, 25)),
    *(f"2a00:{n:x}::/{length}" for n in range(0, 80, 8) for length in (29, 32, 48, 49)),
    *("21.0.0.0/16", "21.0.0.0/17", "22.0.0.0/16", "24.0.0.0/7", "26.0.0.0/8", "0.0.0.0/0"),
    *("10.0.0.0/24", "100.64.0.0/16", "192.168.1.0/24", "198.51.100.0/24", "240.0.0.0/8"),
    *("::/0", "2400::/11", "2400::/12", "2001:db8:1::/48", "2002::/16", "fc00::/32", "4000::/16"),
]
BLACKHOLES = "20.0.0.1/32", "20.40.0.1/32", "2a00::1/128"


def version_of(prefix):
    return 6 if ":" in prefix else 4


def route(host, prefix, *path, via=None, **keys):
    next_hop = parse_address(address(via or host, version_of(prefix)))
    return host, prefix, Attributes(next_hop, path, **keys)


def any_route(random, host, prefix):
    """Mostly sound, and now and then with a fault or with wishes."""

    def rarely(usual, *others):
        return random.choice(others) if random.random() < 0.06 else usual

    middle = rarely([5] * random.randrange(3), [64512], [23456], [65550], [4_200_000_000], [5] * 31)
    path = rarely(ASNS[host], 7), *middle, rarely(1, 2, 3)
    small, anyone = random.choice([101, 102, 103]), random.choice([0, *ASNS.values()])
    halves = [(0, small), (0, RS_ASN), (RS_ASN, small), (65511, small), (65513, small)]
    halves += [(65502, RS_ASN), (7, 7), divmod(GRACEFUL_SHUTDOWN, 65536), divmod(NO_EXPORT, 65536)]
    large = [(RS_ASN, action, anyone) for action in (0, 101, 102, 103)]
    large += [(RS_ASN, 1, anyone or small), (7, 7, 7)]
    return route(
        host,
        prefix,
        *path,
        via=rarely(host, host % 4 + 1),
        origin=rarely(0, 1, 2),
        med=rarely(None, 5),
        communities=tuple(a << 16 | b for a, b in random.sample(halves, random.randrange(3))),
        large_communities=tuple(random.sample(large, random.choice([0, 0, 1, 2]))),
        otc=rarely(None, 9),
    )


# Each is a route, and who hears it from us and from BIRD. docs/policy.md says why.
DIFFERENCES = [
    (route(1, "30.0.0.0/16", 101, 102, 9), {3, 4}, {2, 3, 4}),
    (route(1, "30.1.0.0/16", 101, (8, 9)), {2, 3, 4}, set()),
    (route(1, "20.0.0.2/32", 101, 9, communities=(BLACKHOLE,)), set(), {2, 3, 4}),
    (route(1, "192.0.0.0/24", 101), set(), {2, 3, 4}),
    (route(1, "3fff::/32", 101), set(), {2, 3, 4}),
    (route(1, "2001:20::/28", 101), {2, 3, 4}, set()),
]


class Participant:
    def __init__(self, host):
        self.host, self.heard = host, {OURS: {}, BIRD: {}}
        self._servers = {parse_address(address(s, v)): s for s in self.heard for v in (4, 6)}
        role = "rs-client" if host == WITH_ROLE else None
        remotes = [
            Remote(each, RS_ASN, local_role=role, strict_role=True) for each in self._servers
        ]
        four, six = (parse_address(address(host, version)) for version in (4, 6))
        self.speaker = BuiltinSpeaker(Local(ASNS[host], four, address6=six), remotes, self._hear)

    @property
    def connected(self):
        return all(map(self.speaker.ready, self._servers))

    def _hear(self, event):
        if type(event) is Update:
            table = self.heard[self._servers[event.neighbour]]
            for prefix in event.withdrawn:
                table.pop(format_prefix(prefix), None)
            for prefix in event.announced:
                attributes = event.attributes
                table[format_prefix(prefix)] = attributes._replace(
                    communities=sorted(attributes.communities),
                    large_communities=sorted(attributes.large_communities),
                )

    def send(self, prefix, attributes):
        prefixes = [parse_prefix(prefix)]
        routes = (attributes, prefixes) if attributes else (None, (), prefixes)
        servers = (parse_address(address(server, version_of(prefix))) for server in self.heard)
        self.speaker.send([Update(server, *routes) for server in servers])


async def settled(problems):
    deadline = time.monotonic() + 60
    while problems() and time.monotonic() < deadline:
        await asyncio.sleep(0.1)
    found = problems()
    assert not found, "\n".join(map(str, found))


async def compare():
    participants = {host: Participant(host) for host in ASNS}
    tasks = [asyncio.create_task(each.speaker.run()) for each in participants.values()]
    await settled(lambda: [host for host, each in participants.items() if not each.connected])
    random, apart = Random(0), {prefix for (_, prefix, _), *_ in DIFFERENCES}

    def disagreements(markers):
        """A round is over when the last routes of each participant have reached the others."""
        found = []
        for host, each in participants.items():
            ours, birds = each.heard[OURS], each.heard[BIRD]
            found += [(host, p) for by, p, _ in markers if by != host and p not in birds]
            differing = (p for p in {*ours, *birds} - apart if ours.get(p) != birds.get(p))
            found += [(host, p, ours.get(p), birds.get(p)) for p in differing]
        return found

    def hearers(prefix):
        return [{h for h, p in participants.items() if prefix in p.heard[s]} for s in (OURS, BIRD)]

    stranger = route(1, "30.2.0.0/16", 101, communities=(7,))
    participants[1].send(*stranger[1:])
    apart.add(stranger[1])
    for number in range(4):
        routes = [
            any_route(random, host, prefix) if random.random() < 0.6 else (host, prefix, None)
            for prefix in PREFIXES
            for host in ASNS
        ]
        routes += [
            route(number + 1, p, ASNS[number + 1], 1, communities=(BLACKHOLE,)) for p in BLACKHOLES
        ]
        markers = [
            route(host, prefix, asn, 1)
            for host, asn in ASNS.items()
            for prefix in (f"20.60.{number + 1}{host}.0/24", f"2a00:30:{number + 1}{host}::/48")
        ]
        for host, prefix, attributes in *(each[0] for each in DIFFERENCES), *routes, *markers:
            participants[host].send(prefix, attributes)
        await settled(lambda markers=markers: disagreements(markers))
        for each in participants.values():
            assert 30 < len(each.heard[OURS].keys() & PREFIXES) < len(PREFIXES) - 30
    assert all(hearers(prefix)[0] == set(ASNS) for prefix in BLACKHOLES)
    assert [hearers(each[0][1]) for each in DIFFERENCES] == [[*each[1:]] for each in DIFFERENCES]
    assert [participants[2].heard[s][stranger[1]].communities for s in (OURS, BIRD)] == [[7], []]
    for task in tasks:
        task.cancel()


def test_each_participant_is_sent_what_bird_sends_it(tmp_path):
    with route_servers(tmp_path):
        asyncio.run(compare())
