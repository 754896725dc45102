"""Two route servers with the same policy on one LAN: ours, and BIRD as arouteserver sets it up.

Each is in a namespace with no route out, and hears of ROAs from a StayRTR in there. In place
of bgpq4 arouteserver runs a script that prints the files that our config names.
"""

import json
import subprocess
import sys
from contextlib import ExitStack, closing, contextmanager
from importlib.util import find_spec
from pathlib import Path

import tomli_w

from supercharger import control
from supercharger.errors import RunError
from tests.needs import needs_program, needs_root
from tests.netns import Namespace
from tests.rpki.validator import StayRtr
from tests.waiting import eventually

RS_ASN = 999
ASNS = {1: 101, 2: 102, 3: 103, 4: 200_000}
OURS, BIRD = 254, 253
BY_IRR, WITH_ROLE = 2, 3
"""The participant whose prefixes and origins are listed, and the one that has a role."""

IRR_ORIGINS = [102, 1, 2]
IRR_PREFIXES = {
    4: [
        {"prefix": "20.0.0.0/10", "exact": False, "less-equal": 32},
        {"prefix": "21.0.0.0/16", "exact": True},
    ],
    6: [{"prefix": "2a00::/26", "exact": False, "greater-equal": 32, "less-equal": 128}],
}
ROAS = [
    (1, "20.0.0.0/12", 24),
    (2, "20.16.0.0/12", 16),
    (1, "2a00::/28", 48),
    (0, "22.0.0.0/8", 32),
]

COMMUNITIES = {
    "do_not_announce_to_any": ("0:rs_as", "rs_as:0:0"),
    "do_not_announce_to_peer": ("0:peer_as", "rs_as:0:peer_as"),
    "announce_to_peer": ("rs_as:peer_as", "rs_as:1:peer_as"),
}
for _n, _times in enumerate(("once", "twice", "thrice"), 1):
    COMMUNITIES[f"prepend_{_times}_to_any"] = f"6550{_n}:rs_as", f"rs_as:10{_n}:0"
    COMMUNITIES[f"prepend_{_times}_to_peer"] = f"6551{_n}:peer_as", f"rs_as:10{_n}:peer_as"


def address(host, version=4):
    return f"10.0.0.{host}" if version == 4 else f"2001:db8::{host}"


def _our_config(folder, rtr_port):
    participants = {
        host: {
            "name": str(host),
            "asn": asn,
            "ports": [
                {"address": address(host), "address6": address(host, 6)}
                | {"mac": f"00:00:5e:00:53:0{host}", "port": host}
            ],
        }
        for host, asn in ASNS.items()
    }
    participants[BY_IRR]["import_rules"] = [
        {"prefix_file": ["irr4.json", "irr6.json"], "origin": IRR_ORIGINS, "action": "accept"},
        {"action": "reject"},
    ]
    participants[WITH_ROLE] |= {"local_role": "rs", "strict_role": True}
    controller = {
        "asn": RS_ASN,
        "address": address(OURS),
        "subnet": "10.0.0.0/16",
        "virtual_next_hops": "10.0.128.0/20",
        "address6": address(OURS, 6),
        "subnet6": "2001:db8::/64",
        "virtual_next_hops6": "2001:db8::1:0/112",
        "control_socket": str(folder / "control.sock"),
    }
    # No switch answers, so each route keeps its real next hop, as BIRD's does.
    return {
        "controller": controller,
        "switch": [{"grpc": "127.0.0.1:9559"}],
        "timers": {"silence_s": 1},
        "policy": {"preset": "standard"},
        "rpki": {"validators": [f"127.0.0.1:{rtr_port}"]},
        "participant": list(participants.values()),
    }


def _arouteserver_files(folder):
    """JSON is YAML too."""
    package = Path(find_spec("pierky.arouteserver").origin).parent
    irr = {"enforce_origin_in_as_set": False, "enforce_prefix_in_as_set": False}
    general = {
        "rs_as": RS_ASN,
        "router_id": address(BIRD),
        "filtering": {
            "irrdb": irr | {"tag_as_set": False, "peering_db": False},
            "never_via_route_servers": {"peering_db": False},
            "max_prefix": {"peering_db": {"enabled": False}},
            "rpki_bgp_origin_validation": {"enabled": True},
        },
        "rpki_roas": {"source": "rtr"},
        "blackhole_filtering": {
            "policy_ipv4": "propagate-unchanged",
            "policy_ipv6": "propagate-unchanged",
            "add_noexport": True,
            "client_community": {"peering_db": False},
        },
        "graceful_shutdown": {"enabled": True},
        "communities": {name: {"std": s, "lrg": g} for name, (s, g) in COMMUNITIES.items()},
    }
    clients = {h: {"asn": asn, "ip": [address(h), address(h, 6)]} for h, asn in ASNS.items()}
    clients[BY_IRR]["cfg"] = {
        "filtering": {"irrdb": dict.fromkeys(irr, True) | {"as_sets": ["AS-TEST"]}}
    }
    clients[WITH_ROLE]["cfg"] = {"filtering": {"roles": {"enabled": True, "strict_mode": True}}}
    return {
        "general.yml": {"cfg": general},
        "clients.yml": {"clients": list(clients.values())},
        "arouteserver.yml": {
            "cfg_bogons": str(package / "config.d" / "bogons.yml"),
            "templates_dir": str(package / "templates"),
            "cache_dir": str(folder),
            "logging_config_file": None,
            "bgpq3_path": str(folder / "bgpq4"),
            "bgpq3_host": "127.0.0.1",
            "check_new_release": False,
        },
        "origins.json": {"asn_list": IRR_ORIGINS},
        "irr4.json": {"prefix_list": IRR_PREFIXES[4]},
        "irr6.json": {"prefix_list": IRR_PREFIXES[6]},
    }


def _configure_bird(folder, rtr_port):
    for name, content in _arouteserver_files(folder).items():
        (folder / name).write_text(json.dumps(content))
    (folder / "bgpq4").write_text(
        f'#!/bin/sh\ncd "{folder}"\ncase "$*" in\n*asn_list*) cat origins.json;;\n'
        '*" -6 "*) cat irr6.json;;\n*) cat irr4.json;;\nesac\n'
    )
    (folder / "bgpq4").chmod(0o755)
    (folder / "logging.local").write_text(f'log "{folder}/bird.log" all;\n')
    (folder / "rpki_rtr_config.local").write_text(
        "protocol rpki { roa4 { table RPKI4; }; roa6 { table RPKI6; };"
        f" remote 127.0.0.1 port {rtr_port}; retry keep 1; }}\n"
    )
    command = [Path(sys.executable).with_name("arouteserver"), "bird", "--logging-level", "ERROR"]
    command += "--cfg", folder / "arouteserver.yml", "--target-version", "2.0.11"
    command += "--local-files-dir", folder, "--use-local-files", "logging"
    subprocess.run([*command, "-o", folder / "bird.conf"], check=True)


def _we_have_roas(folder):
    try:
        return control.ask(folder / "control.sock", "rpki")["vrps"] == len(ROAS)
    except RunError:
        return False


def _bird_has_roas(folder):
    command = [needs_program("birdc"), "-s", folder / "bird.ctl", "show route table RPKI6"]
    return "2a00::" in subprocess.run(command, capture_output=True, text=True, check=False).stdout


def _lan(stack):
    """A bridge in the participants' namespace, with a namespace for each route server."""
    lan, servers = stack.enter_context(closing(Namespace())), {}

    def give(namespace, device, hosts):
        with namespace.entered():
            Path(f"/proc/sys/net/ipv6/conf/{device}/disable_ipv6").write_text("0")
            Path(f"/proc/sys/net/ipv6/conf/{device}/accept_dad").write_text("0")
        for host in hosts:
            namespace.ip(
                f"address add {address(host)}/16 dev {device}",
                f"address add {address(host, 6)}/64 dev {device} nodad",
            )
        namespace.ip(f"link set {device} up")

    lan.ip("link add lan type bridge mcast_snooping 0")
    give(lan, "lan", ASNS)
    for host in OURS, BIRD:
        servers[host] = server = stack.enter_context(closing(Namespace()))
        lan.ip(f"link add to{host} type veth peer name eth0 netns {server.path}")
        lan.ip(f"link set to{host} master lan up")
        give(server, "eth0", [host])
        server.wait_until_up("eth0")
    return lan, servers


@contextmanager
def route_servers(folder):
    """Both are ready inside it, and this thread is in the participants' namespace."""
    needs_root()
    bird = needs_program("bird")
    with ExitStack() as stack:

        def start(name, *command):
            log = stack.enter_context((folder / f"{name}.out").open("w"))
            process = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
            stack.callback(process.kill)

        lan, servers = _lan(stack)
        with servers[BIRD].entered():
            validator = stack.enter_context(StayRtr(folder / "birds.json", ROAS))
            _configure_bird(folder, validator.port)
            start("bird", bird, "-f", "-c", folder / "bird.conf", "-s", folder / "bird.ctl")
        with servers[OURS].entered():
            validator = stack.enter_context(StayRtr(folder / "ours.json", ROAS))
            (folder / "ours.toml").write_text(tomli_w.dumps(_our_config(folder, validator.port)))
            start("ours", sys.executable, "-m", "supercharger", "run", folder / "ours.toml")
        eventually(lambda: _bird_has_roas(folder) and _we_have_roas(folder))
        with lan.entered():
            yield
