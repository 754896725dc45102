"""When an exchange runs short of something, it loses protection and never reachability."""

from supercharger.core.dataplane.entries import Table
from supercharger.model.addresses import first_address
from tests.sim.fabric import INDEX_FORM, MAC_FORM, Fabric, either_form, members
from tests.sim.network import IN_P, IN_Q, P, Q, many

SWIFT = "min_prefixes = 10\nburst_start = 5\ninfer_every = 10\nburst_end = 1\n"


def exits(fabric, blocks, **flow):
    return [fabric.exit_for(1, first_address(block[-1]), **flow) for block in blocks]


def late_session(fabric):
    """The table is there when port 1's session starts."""
    fabric.run(3)
    fabric.connect(1)
    fabric.run(3)


@either_form
def test_the_few_virtual_next_hops_go_to_the_groups_with_the_most_prefixes(form):
    fabric = Fabric(*members(6, max_virtual_next_hops=2), extra=form)
    fabric.fail(1)
    blocks = {3: many(2), 4: many(9, 100), 5: many(1, 200), 6: many(5, 300)}
    for backup, block in blocks.items():
        fabric.announce(2, *block, path=(), settle=False)
        fabric.announce(backup, *block, settle=False)
    late_session(fabric)
    assert exits(fabric, blocks.values()) == [2, 2, 2, 2]
    assert fabric.said("a: virtual next hops are short")
    fabric.freeze()
    fabric.fail(2)
    assert exits(fabric, blocks.values()) == [2, 4, 2, 6]


@either_form
def test_every_group_gets_a_tag_before_any_link_gets_a_detour(form):
    fabric = Fabric(*members(4, max_virtual_next_hops=3), extra=form + SWIFT)
    fabric.fail(1)
    small, big, other = many(20), many(40, 100), many(1, 200)
    for origin, block in (501, small), (502, big), (503, many(30, 300)):
        fabric.announce(2, *block, path=(origin,), settle=False)
        fabric.announce(3, *block, path=(600, origin), settle=False)
    fabric.announce(2, *other, path=(), settle=False)
    fabric.announce(4, *other, settle=False)
    late_session(fabric)
    fabric.freeze()
    for block in small, big:
        fabric.withdraw(2, *block[:10])
        fabric.run(15, step=5)
    assert exits(fabric, [small, big, other]) == [2, 3, 2]
    fabric.fail(2)
    assert exits(fabric, [small, big, other]) == [3, 3, 4]


def test_without_a_group_number_a_prefix_keeps_its_real_next_hop_until_one_is_free():
    form = MAC_FORM.replace("group_bits = 8", "group_bits = 1") + "[timers]\ntag_grace_s = 5\n"
    fabric = Fabric(*members(4), extra=form)
    for prefix, ports in (P, (2, 3)), (Q, (2, 4)):
        for port in ports:
            fabric.announce(port, prefix)
    fabric.run(3)
    assert (fabric.exit_for(1, IN_Q), len(fabric.switch[Table.BACKUP_GROUP])) == (2, 1)
    fabric.withdraw(3, P)
    fabric.run(20, step=1)
    fabric.freeze()
    fabric.fail(2)
    assert fabric.exit_for(1, IN_Q) == 4


def test_a_link_with_too_many_backups_moves_the_prefixes_of_those_that_have_a_number():
    form = MAC_FORM.replace("backup_bits = 4", "backup_bits = 1")
    fabric = Fabric(*members(4), extra=form + SWIFT)
    blocks = many(30), many(20, 100)
    for backup, block in zip((3, 4), blocks, strict=True):
        fabric.announce(2, *block, path=(500,), settle=False)
        fabric.announce(backup, *block, path=(600, 500), settle=False)
    fabric.run(5)
    fabric.freeze()
    fabric.withdraw(2, *blocks[0][:10])
    assert exits(fabric, blocks) in ([3, 2], [2, 4])
    fabric.fail(2)
    assert exits(fabric, blocks) == [3, 4]
    fabric.thaw()
    for port, block in zip((3, 4), blocks, strict=True):
        fabric.withdraw(port, *block)
    fabric.run(1500, step=100)
    assert not fabric.switch[Table.BACKUP_GROUP]


def test_full_masks_cost_policies_and_send_nothing_to_one_who_has_no_route():
    form = MAC_FORM.replace("[exchange]", "[exchange]\nmask_bits = 1\nsuperset_bits = 1")
    outbound = [{"dst_port": port, "to": "abcde"[port - 1]} for port in (3, 4, 5)]
    fabric = Fabric(*members(5, outbound=outbound), extra=form)
    announcers = (3,), (4,), (5,), (3, 4), (3, 4, 5)
    blocks = [many(1, n) for n in range(len(announcers))]
    for block, ports in zip(blocks, announcers, strict=True):
        fabric.announce(2, *block, path=())
        for port in ports:
            fabric.announce(port, *block)
    fabric.run(3)
    assert fabric.said("the tags' masks are full")
    found = {port: exits(fabric, blocks, dst_port=port) for port in (3, 4, 5)}
    assert [found[3][0], found[4][1], found[5][2]] == [3, 4, 2]
    for port, ways in found.items():
        for way, ports in zip(ways, announcers, strict=True):
            assert way == 2 or way == port in ports
    fabric.freeze()
    fabric.fail(2)
    assert exits(fabric, blocks) == [ports[0] for ports in announcers]


def test_the_place_of_a_former_target_is_given_to_a_new_one():
    form = MAC_FORM.replace("[exchange]", "[exchange]\nmask_bits = 1\nsuperset_bits = 1")
    fabric = Fabric(*members(6), extra=form + "[timers]\ntag_grace_s = 2\n")
    for port in range(2, 7):
        fabric.announce(port, P)
    for port in 3, 4, 5, 6:
        fabric.reload(*members(6, outbound=[{"dst_port": 80, "to": "abcdef"[port - 1]}]))
        fabric.run(10, step=1)
        assert (fabric.exit_for(1, IN_P, 80), fabric.exit_for(1, IN_P, 81)) == (port, 2)


@either_form
def test_while_the_switch_is_out_of_reach_new_routes_have_real_next_hops(form):
    fabric = Fabric(*members(3), extra=form)
    fabric.announce(2, Q)
    fabric.engine.switch_lost(0)
    for port in 2, 3:
        fabric.announce(port, P)
    assert fabric.exit_for(1, IN_P) == 2
    fabric.connect_switch()
    fabric.run(3)
    fabric.freeze()
    fabric.fail(2)
    assert fabric.exit_for(1, IN_P) == 3


def test_a_route_waits_a_moment_for_a_slow_switch_and_then_goes_without_its_tag():
    fabric = Fabric(*members(3), extra=INDEX_FORM)
    fabric.announce(2, Q)
    fabric.run(3)
    fabric._write = lambda index: False
    for port in 2, 3:
        fabric.announce(port, P, settle=False)
    fabric.run(0.5)
    assert fabric.route_for(1, IN_P) is None
    fabric.run(1)
    assert fabric.exit_for(1, IN_P) == 2
    assert fabric.said("has not confirmed")
    del fabric._write
    fabric.run(3)
    fabric.freeze()
    fabric.fail(2)
    assert fabric.exit_for(1, IN_P) == 3


@either_form
def test_an_old_tag_works_for_the_grace_time_and_no_longer(form):
    fabric = Fabric(*members(3), extra=form + "[timers]\ntag_grace_s = 20\n")
    for port in 2, 3:
        fabric.announce(port, P)
    fabric.run(100, step=10)
    fabric.freeze()
    fabric.withdraw(3, P)
    fabric.run(19, step=1)
    assert fabric.exit_for(1, IN_P) == 2
    fabric.run(6, step=1)
    assert fabric.exit_for(1, IN_P) is None


@either_form
def test_a_tag_that_is_used_again_gets_a_whole_new_grace_time(form):
    fabric = Fabric(*members(3), extra=form + "[timers]\ntag_grace_s = 20\n")
    fabric.announce(2, P)
    for _ in range(3):
        fabric.thaw()
        fabric.announce(3, P)
        fabric.freeze()
        fabric.withdraw(3, P)
        fabric.run(15, step=1)
        assert fabric.exit_for(1, IN_P) == 2
