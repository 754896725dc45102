import pytest

from supercharger import config
from supercharger.checks import preflight
from supercharger.errors import InputError
from supercharger.model.addresses import Family, parse_prefix

CONFIG = """
[controller]
asn = 64496
address = "10.9.0.2"

[[switch]]
grpc = "127.0.0.1:9559"

[[router]]
name = "edge"
address = "10.9.0.1"
routes_from = "add-path"    # or "bmp"

[[link]]
name = "transit-a"
router_port = 5
peer_port = 3
subnet = "203.0.113.0/31"
virtual_next_hops = "10.1.4.0/22"
echo = { interval_ms = 10, multiplier = 3 }

[[link]]
name = "transit-b"
router_port = 6
peer_port = 4
vlan = 200
subnet = "203.0.113.4/30"
virtual_next_hops = "10.2.4.0/22"
"""

SIX = 'subnet6 = "2001:db8:b::/64"\nvirtual_next_hops6 = "fd00:b::1000/116"\n'


def check(tmp_path, text):
    (path := tmp_path / "edge.toml").write_text(text)
    return preflight.load(path)


def test_a_router_and_its_links_are_a_whole_config(tmp_path):
    loaded, warnings = check(tmp_path, CONFIG)

    assert (loaded.counts(), warnings) == ({"routers": 1, "links": 2}, [])
    assert loaded.router.graceful_restart_s == 0


def test_links_share_a_trunk_by_vlan():
    trunk = CONFIG.replace("port = 5\npeer_port = 3", "port = 6\npeer_port = 4\nvlan = 100")

    assert [link.vlan for link in config.parse(trunk).links] == [100, 200]


def test_one_session_carries_the_families_of_all_links():
    loaded = config.parse(CONFIG + SIX)

    assert loaded.links[1].pools[Family.IPV6] == parse_prefix("fd00:b::1000/116")
    assert [set(each) for each in loaded.router.bgp_sessions.values()] == [set(Family)]


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("router_port = 6", "router_port = 5", "link[2].router_port: port 5 is already link[1]"),
        ("peer_port = 4", "peer_port = 5", "either to the router or to peers"),
        ("peer_port = 3", "peer_port = 5", "link[1].peer_port: port 5 is already link[1].router"),
        ("peer_port = 3", "peer_port = 4\nvlan = 200", "VLAN 200 cannot be on it twice"),
        ("peer_port = 3", "peer_port = 255", "link[1].peer_port: port 255 is the CPU port"),
        ("vlan = 200", "vlan = 4095", "link[2].vlan: must be less than or equal to 4094"),
        ("203.0.113.4/30", "203.0.113.0/29", "203.0.113.0/29 overlaps 203.0.113.0/31"),
        ("203.0.113.4/30", "203.0.113.4/32", "cannot be the subnet of a link"),
        ("10.2.4.0/22", "10.1.5.0/24", "overlaps 10.1.4.0/22, which is link[1].virtual_next"),
        ("10.2.4.0/22", "203.0.113.4/30", "second subnet"),
        ("10.2.4.0/22", "10.9.0.0/24", "contains 10.9.0.1, which is router[1].address"),
        ("10.2.4.0/22", "10.2.4.0/31", "has no address to use"),
        ("10.2.4.0/22", "fd00::/112", "it must be IPv4, like subnet"),
        ("transit-b", "transit-a", "'transit-a' is already link[1].name"),
        ("vlan = 200", 'subnet6 = "2001:db8::/64"', "link[2].virtual_next_hops6: is missing"),
        ("vlan = 200", 'peer_address = "203.0.113.1"', "outside the subnet 203.0.113.4/30"),
        ("vlan = 200", "vlam = 200", "Did you mean vlan?"),
        ('"add-path"', '"mrt"', "router[1].routes_from: must be 'add-path' or 'bmp'"),
        ('"add-path"', '"bmp"\nfib_size = 1000', "the cache needs the in-line way"),
        ("[[switch]]", "[cache]\n[[switch]]", "cache: the cache needs the in-line way"),
        ('"add-path"', '"bmp"\ngraceful_restart_s = 120', "our copies must go too"),
        ('"add-path"', '"bmp"\nspeaker = "exabgp"', "ADD-PATH"),
        ('"add-path"', '"bmp"\nport = 1', "[[link]] sections say how it is connected"),
        ('"add-path"', '"bmp"\ncommunity = "70000:1"', "is not a community"),
        ('"add-path"', '"bmp"\ncommunity = "65535:65281"', "well-known"),
        ("asn = 64496", 'asn = 64496\nsubnet = "10.9.0.0/24"', "each [[link]] has its own"),
        ("[[switch]]", '[[peer]]\nname = "a"\n[[switch]]', "the router keeps its sessions"),
        ("[[switch]]", '[[switch]]\ngrpc = "b:1"\n[[switch]]', "there is one switch"),
        (
            "[[switch]]",
            '[[acl]]\naction = "forward"\npeer = "transit-a"\n[[switch]]',
            "give that link a peer_address",
        ),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, said):
    with pytest.raises(InputError) as refused:
        check(tmp_path, CONFIG.replace(old, new))

    assert said in str(refused.value)


@pytest.mark.parametrize(
    ("links", "queues", "warned"), [(128, 8, False), (129, 8, True), (129, 1, False)]
)
def test_links_past_the_room_for_their_queues_get_a_warning(tmp_path, links, queues, warned):
    """A link takes four of the 512 entries: BGP both ways, BFD and its echo."""
    text = CONFIG.partition("[[link]]")[0].replace('9559"', f'9559"\nqueues = {queues}')
    for n in range(1, links + 1):
        text += (
            f'[[link]]\nname = "l{n}"\nrouter_port = 1\npeer_port = 2\nvlan = {n}\n'
            f'subnet = "198.18.{n}.0/31"\nvirtual_next_hops = "10.{n + 9}.4.0/22"\n'
        )

    _, warnings = check(tmp_path, text)

    assert ["516 entries in the table control_queue" in each for each in warnings] == [
        True
    ] * warned
