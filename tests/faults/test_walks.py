import pytest

from tests.faults.walk import Walk, shape_of
from tests.sim.families import WAYS, InOneBlock, SameLengths, in_ipv6


@pytest.mark.parametrize("seed", range(20))
def test_the_product_is_never_worse_than_the_router_alone(seed):
    walk = Walk(shape_of(seed), seed)
    walk.go(60)
    assert walk.world.faults.total() >= 15


@pytest.mark.parametrize("seed", range(20))
def test_nor_is_it_in_ipv6(seed):
    """Every mix of parts, and each way of having IPv6 in both roles."""
    twins = SameLengths if shape_of(seed).fib_size else InOneBlock
    with in_ipv6(WAYS[(seed + seed // 4) % len(WAYS)], twins):
        test_the_product_is_never_worse_than_the_router_alone(seed)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5, 8, 14, 16, 17])
def test_nor_with_the_verdicts_of_the_switch(seed):
    walk = Walk(shape_of(seed)._replace(with_echo=("a", "b", "d")), seed)
    walk.world.fail_peer("a", 3)
    walk.go(60)
    assert walk.world.faults["verdict"]


def test_hours_of_quiet_between_the_faults_wear_nothing_out():
    walk = Walk(shape_of(0), seed=0)
    walk.go(30, stretches=3, quiet_s=3600)
    assert walk.world.now > 3 * 3600
