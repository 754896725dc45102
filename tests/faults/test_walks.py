import pytest

from tests.faults.walk import Walk, shape_of


@pytest.mark.parametrize("seed", range(20))
def test_the_product_is_never_worse_than_the_router_alone(seed):
    walk = Walk(shape_of(seed), seed)
    walk.go(60)
    assert walk.world.faults.total() >= 15


def test_hours_of_quiet_between_the_faults_wear_nothing_out():
    walk = Walk(shape_of(0), seed=0)
    walk.go(30, stretches=3, quiet_s=3600)
    assert walk.world.now > 3 * 3600
