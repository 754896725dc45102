"""`--as-recorded` against the choices of real FRR and BIRD, in every form that they dump."""

import json
import random
import re
import socket
import struct
import subprocess
import time
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from ipaddress import ip_address, ip_network

import pytest

from tests.bgp.wire import attribute, message
from tests.needs import needs_program, needs_root
from tests.netns import Namespace
from tests.replay.running import replayed
from tests.waiting import eventually

ROUTER, OWN_AS = "10.0.0.1", 64496
# The later a peer speaks, the lower its router id, so that FRR and BIRD break ties differently.
PEERS = {"10.0.0.14": OWN_AS, "10.0.0.13": 64502, "10.0.0.12": 64500, "10.0.0.11": 64500}
OWN, OWN_6 = "20.0.0.0/24", "2001:db8::/32"
FLAGS = "--as-recorded", "--family", "both"
PREFIXES = [f"20.0.{n}.0/24" for n in range(120)]
PREFIXES += [
    f"{first}:db8:{n:x}:1234:5678::/80" for first in ("2001", "fd00") for n in range(1, 20)
]
HIGH, ZERO = 200, 1
"""Communities, for which the router sets a local preference of 200 or 0."""

FRR = f"""
route-map in permit 1
 match community high
 set local-preference 200
route-map in permit 2
 match community zero
 set local-preference 0
route-map in permit 3
bgp community-list standard high permit 1:{HIGH}
bgp community-list standard zero permit 1:{ZERO}
router bgp {OWN_AS}
 bgp router-id {ROUTER}
 no bgp ebgp-requires-policy
 no bgp network import-check
 bgp disable-ebgp-connected-route-check
 bgp deterministic-med
 network {OWN}
 address-family ipv6 unicast
  network {OWN_6}
 exit-address-family
"""
FRR_PEER = """
 neighbor {0} remote-as {1}
 neighbor {0} passive
 neighbor {0} route-map in in
 address-family ipv6 unicast
  neighbor {0} activate
  neighbor {0} route-map in in
 exit-address-family
"""
BIRD = f"""
router id {ROUTER};
protocol static {{ ipv4; route {OWN} blackhole; }}
protocol static {{ ipv6; route {OWN_6} blackhole; }}
filter peers {{
  if (1, {HIGH}) ~ bgp_community then bgp_local_pref = 200;
  if (1, {ZERO}) ~ bgp_community then bgp_local_pref = 0;
  accept;
}}
"""
BIRD_PEER = f"""
protocol bgp {{{{
  local {ROUTER} as {OWN_AS}; neighbor {{0}} as {{1}}; multihop; passive;
  ipv4 {{{{ import filter peers; export none; }}}};
  ipv6 {{{{ import filter peers; export none; }}}};
}}}}
"""


def hop_of(peer, prefix, third_party=False):
    host = int(peer.rpartition(".")[2]) + 100 * third_party
    return f"2001:db8:ffff:1111:2222::{host}" if ":" in prefix else f"10.0.0.{host}"


def announcement(peer, prefix, chance):
    asn, network = PEERS[peer], ip_network(prefix)
    path = [64510 if asn == OWN_AS else asn, *[65001] * chance.choice([0, 0, 0, 1])]
    hop = ip_address(hop_of(peer, prefix, chance.random() < 0.2)).packed
    nlri = bytes([network.prefixlen]) + network.network_address.packed[: network.prefixlen // 8]
    block = attribute(0x40, 1, bytes([chance.choice([0, 0, 0, 2])]))
    block += attribute(0x40, 2, struct.pack(f"!BB{len(path)}I", 2, len(path), *path))
    block += attribute(0x80, 4, chance.choice([0, 0, 5, 1234567]).to_bytes(4))
    block += attribute(0x40, 5, (100).to_bytes(4)) if asn == OWN_AS else b""
    block += attribute(0xC0, 8, struct.pack("!HH", 1, chance.choice([9] * 6 + [HIGH, ZERO])))
    if network.version == 6:
        block, nlri = block + attribute(0x80, 14, b"\0\2\1\x10" + hop + b"\0" + nlri), b""
    else:
        block += attribute(0x40, 3, hop)
    return message(2, struct.pack("!HH", 0, len(block)) + block + nlri)


def connect(namespace, peer):
    """Until the router answers with its OPEN."""
    offered = b"\1\4\0\1\0\1" + b"\1\4\0\2\0\1" + b"\x41\4" + PEERS[peer].to_bytes(4)
    hello = struct.pack("!BHH4sBBB", 4, PEERS[peer], 0, socket.inet_aton(peer), 20, 2, 18)
    for _ in range(300):
        try:
            with namespace.entered():
                connection = socket.create_connection((ROUTER, 179), 30, (peer, 0))
            connection.sendall(message(1, hello + offered))
            if connection.recv(19, socket.MSG_WAITALL)[18:] == b"\1":
                connection.sendall(message(4))
                return connection
            connection.close()
        except ConnectionError:
            pass
        time.sleep(0.2)
    raise AssertionError("the router takes no session")


@contextmanager
def fed(command, folder, count_routes, pause_s):
    """The router, in a namespace of its own, once it has all the peers' routes."""
    needs_root()
    with ExitStack() as stack:
        namespace = stack.enter_context(closing(Namespace()))
        namespace.ip(*(f"address add {address}/32 dev lo" for address in (ROUTER, *PEERS)))
        process = stack.enter_context(namespace.popen(command, cwd=folder))
        stack.callback(process.kill)
        chance, routes = random.Random(0), 2
        for peer in PEERS:
            connection = stack.enter_context(connect(namespace, peer))
            prefixes = [p for p in PREFIXES if chance.random() < 0.8 or p == OWN]
            connection.sendall(b"".join(announcement(peer, p, chance) for p in prefixes))
            routes += len(prefixes)
            eventually(lambda routes=routes: count_routes() == routes)
            time.sleep(pause_s)
        yield


def output(folder, *command):
    return subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout


@pytest.fixture(scope="module")
def frr(tmp_path_factory):
    folder = tmp_path_factory.mktemp("frr")
    (folder / "conf").write_text(FRR + "".join(FRR_PEER.format(*peer) for peer in PEERS.items()))
    (folder / "vtysh.conf").touch()
    vtysh = partial(
        output, folder, needs_program("vtysh"), "--vty_socket", folder, "--config_dir", folder
    )
    shows = "show ip bgp", "show bgp ipv6 unicast"

    def routes():
        tables = (json.loads(vtysh("-c", f"{show} json") or "{}") for show in shows)
        return {p: paths for table in tables for p, paths in table.get("routes", {}).items()}

    command = [
        needs_program("/usr/lib/frr/bgpd"),
        "-Z",
        "-S",
        "-P",
        "0",
        "-f",
        folder / "conf",
        "-i",
        folder / "pid",
    ]
    command += ["--vty_socket", folder]
    # A dump has each route's age in whole seconds.
    with fed(command, folder, lambda: sum(map(len, routes().values())), pause_s=2):
        for family, show in enumerate(shows):
            for form in "", "wide", "json":
                (folder / f"show{form}-{family}").write_text(vtysh("-c", f"{show} {form}"))
        vtysh("-c", "configure terminal", "-c", f"dump bgp routes-mrt {folder}/mrt-0")
        eventually(lambda: (folder / "mrt-0").exists() and (folder / "mrt-0").stat().st_size)
        # It answers only once the dump is written.
        best = {p: next(r for r in paths if r.get("bestpath")) for p, paths in routes().items()}
    return folder, {prefix: route["nexthops"][0]["ip"] for prefix, route in best.items()}


@pytest.fixture(scope="module")
def bird(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bird")
    (folder / "conf").write_text(BIRD + "".join(BIRD_PEER.format(*peer) for peer in PEERS.items()))
    birdc = partial(output, folder, needs_program("birdc"), "-s", "socket")

    def count():
        return sum(map(int, re.findall(r"Total: (\d+) of", birdc("show route count"))))

    with fed([needs_program("bird"), "-f", "-c", "conf", "-s", "socket"], folder, count, pause_s=0):
        (folder / "show-0").write_text(birdc("show route all"))
        for family, table in enumerate(("master4", "master6")):
            birdc(f'mrt dump table {table} to "{folder}/mrt-{family}"')
        best = birdc("show route primary all")
    found = re.findall(r"^(\S+/\d+) .*\n(?:\t.*\n)*?\tBGP.next_hop: (\S+)", best, re.MULTILINE)
    return folder, dict(found)


@pytest.mark.parametrize(
    ("router", "form"),
    [
        *(("frr", form) for form in ("mrt", "show", "showwide", "showjson")),
        *(("bird", form) for form in ("mrt", "show")),
    ],
)
def test_every_prefix_leaves_by_the_routers_own_best_route(request, tmp_path, router, form):
    folder, best = request.getfixturevalue(router)
    done = replayed(tmp_path, *sorted(folder.glob(f"{form}-?")), *FLAGS)
    wanted = {prefix: hop for prefix, hop in best.items() if prefix not in (OWN, OWN_6)}
    assert len(wanted) > 150
    assert {prefix: hops[0] for prefix, hops in done.fib.items()} == wanted
    assert (done.own_routes, done.warnings) == (2, "")


@pytest.mark.parametrize("flags", ["-H", "-m -l", "-m -p", "-m -u", "-m -t change"])
def test_bgpdumps_forms_give_the_same_routes(frr, tmp_path, flags):
    def through(flags):
        text = output(frr[0], needs_program("bgpdump"), "-q", *flags.split(), "mrt-0")
        (tmp_path / "text").write_text(text)
        return replayed(tmp_path, tmp_path / "text", *FLAGS)

    assert through(flags) == through("-m")
