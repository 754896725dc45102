"""Random exchanges against plain BGP and policies: no tags, no groups, no sharing."""

from supercharger.model.addresses import contains, first_address, format_prefix, make_prefix
from supercharger.model.five_tuple import Packet
from tests.sim.fabric import ALL_FORMS, SOURCE, Fabric, asn, participant
from tests.sim.network import many

PREFIXES = many(6)
MATCHES = [
    {},
    {"protocol": "udp"},
    {"protocol": "tcp", "dst_port": 80},
    {"dst_port": "81-443"},
    {"src_port": "40000-40001", "dst": format_prefix(make_prefix(20 << 24, 23))},
    {"src": "192.0.2.0/24", "dst_port": 443},
    {"src": "198.51.100.0/24"},
]
FLOWS = [(6, 80), (6, 443), (17, 80), (17, 444), (1, 0)]
SWIFT = "min_prefixes = 1\n[timers]\nhold_down_s = 0\nmax_hold_down_s = 0\ntag_grace_s = 2\n"


def applies(policy, dst, protocol, dst_port):
    has_ports = policy.src_port != (0, 65535) or policy.dst_port != (0, 65535)
    return (
        contains(policy.src, SOURCE)
        and contains(policy.dst, dst)
        and policy.protocol in (None, protocol)
        and (protocol in (6, 17) or not has_ports)
        and policy.src_port[0] <= 40000 <= policy.src_port[1]
        and policy.dst_port[0] <= dst_port <= policy.dst_port[1]
    )


class Model:
    def __init__(self, fabric, send):
        """`send` takes a port and packets with their MACs, and says where each has left."""
        self.fabric = fabric
        self.send = send
        self.paths = {}
        self.withheld = {}
        """For some of the paths, the AS that a community keeps it from."""
        self.dead = set()

    @property
    def owners(self):
        return {p.port: each for each in self.fabric.config.participants for p in each.ports}

    def ranked(self, sender, prefix):
        """The ports whose routes the sender may use, the best first."""
        owners, routes = self.owners, []
        for (port, announced), path in self.paths.items():
            owner = owners[port]
            told = owner.announce_to is None or sender.name in owner.announce_to
            told &= self.withheld.get((port, announced)) != sender.asn
            if announced == prefix and told and sender.asn not in (owner.asn, *path):
                routes.append((len(path), port))
        return [port for _, port in sorted(routes)]

    def exits(self, sender, ranked, dst, *flow):
        """Where the packet may leave. A policy names a participant, and not one of its ports."""
        owners = self.owners
        ports = {next(port for port in ranked if port not in self.dead)}
        for policy in sender.outbound if len(ranked) > 1 else ():
            theirs = {port for port in owners if owners[port].name == policy.to}
            if applies(policy, dst, *flow) and theirs & set(ranked) and theirs - self.dead:
                ports = theirs - self.dead
                break
        for policy in owners[min(ports)].inbound:
            if applies(policy, dst, *flow) and policy.to_port not in self.dead:
                return {policy.to_port}
        return ports

    def check(self):
        for port, sender in self.owners.items():
            packets, allowed = [], []
            for prefix in PREFIXES if port not in self.dead else ():
                dst, ranked = first_address(prefix) + 1, self.ranked(sender, prefix)
                route = self.fabric.listeners[port].fib.get(prefix)
                assert (route and route.as_path) == (
                    (self.owners[ranked[0]].asn, *self.paths[ranked[0], prefix]) if ranked else None
                )
                for protocol, dst_port in FLOWS if set(ranked) - self.dead else ():
                    mac, _ = self.fabric.arp_tables[port][route.next_hop]
                    packets.append((mac, Packet(SOURCE, dst, 40000, dst_port, protocol)))
                    allowed.append(self.exits(sender, ranked, dst, protocol, dst_port))
            for packet, found, ports in zip(
                packets, self.send(port, packets), allowed, strict=True
            ):
                assert found in ports, (port, packet)


def policies(rng, name, ports):
    others = sorted(set(ports) - {name})
    return {
        "outbound": [
            rng.choice(MATCHES) | {"to": rng.choice(others)} for _ in range(rng.randint(0, 5))
        ],
        "inbound": [
            rng.choice(MATCHES) | {"to_port": rng.choice(ports[name])}
            for _ in range(rng.randint(0, 2))
        ],
    }


def play(rng, form, ports, steps, sender_for):
    """`ports` has each participant's. `sender_for` makes a fabric's `send`."""
    names = list(ports)
    sections = {
        name: participant(name, *ports[name]) | policies(rng, name, ports) for name in names
    }
    for name in rng.sample(names, 2):
        sections[name]["announce_to"] = rng.sample(names, len(names) - 1)
    # A mask with no place to spare makes changed policies open further supersets.
    extra = ALL_FORMS[form].replace("[exchange]", "[exchange]\nmask_bits = 5\nsuperset_bits = 4")
    fabric = Fabric(*sections.values(), extra=extra + SWIFT)
    model = Model(fabric, sender_for(fabric))

    def announce(port, settle):
        prefixes = rng.sample(PREFIXES, rng.randint(1, 4))
        path = rng.sample([1, 2, 3, 4, 5, asn(rng.choice(names))], rng.randint(0, 3))
        model.paths |= {(port, prefix): tuple(path) for prefix in prefixes}
        shunned = rng.choice([7, 7, asn(rng.choice(names))])
        model.withheld |= {(port, prefix): shunned for prefix in prefixes}
        fabric.announce(port, *prefixes, path=path, settle=settle, communities=(shunned,))

    for port in fabric.owners:
        announce(port, settle=False)
    for _ in range(steps):
        port, name = rng.choice(list(fabric.owners)), rng.choice(names)
        match rng.choice(["routes", "routes", "policies", "port", "participant", "restart"]):
            case "routes":
                gone = rng.sample(PREFIXES, 2)
                model.paths = {
                    k: v for k, v in model.paths.items() if k[0] != port or k[1] not in gone
                }
                fabric.withdraw(port, *gone, settle=False)
                fabric.step()
                announce(port, settle=False)
            case "policies":
                announce(port, settle=False)
                fabric.step()
                sections[name] |= policies(rng, name, ports)
                fabric.reload(*sections.values())
            case "restart":
                fabric.settle()
                fabric.freeze()
                fabric.start_controller(sessions=False)
                model.check()
                fabric.thaw()
                for each in fabric.owners:
                    fabric.connect(each)
                for (each, prefix), path in model.paths.items():
                    communities = (model.withheld[each, prefix],)
                    fabric.announce(each, prefix, path=path, settle=False, communities=communities)
            case what:
                fabric.settle()
                fabric.freeze()
                model.dead = {port} if what == "port" else set(ports[name])
                for each in model.dead:
                    fabric.fail(each, settle=False)
                # One batch, and no router has heard yet.
                fabric._write(0)
                model.check()
                fabric.thaw()
                model.paths = {k: v for k, v in model.paths.items() if k[0] not in model.dead}
                fabric.settle()
                model.check()
                for each in model.dead:
                    fabric.connect(each)
                    announce(each, settle=False)
                model.dead = set()
        fabric.run(3, step=1)
        model.check()
