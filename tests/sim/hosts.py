"""The hosts of the simulated segment. Each one's number is also its switch port."""

from supercharger.model.addresses import parse_address

OUR_AS = 64496
HOSTS = {"edge": 1, "first": 2, "edge2": 3, "second": 4, "a": 11, "b": 12, "c": 13, "d": 14}
PEERS = {"a": 64500, "b": 64501, "c": 64502, "d": 64503}
ADDRESSES = {name: parse_address(f"10.0.0.{host}") for name, host in HOSTS.items()}
NAMES = {address: name for name, address in ADDRESSES.items()}
MACS = {name: 0x00005E005300 + host for name, host in HOSTS.items()}
OWNERS = {mac: name for name, mac in MACS.items()}
LINK_PORT = 9
