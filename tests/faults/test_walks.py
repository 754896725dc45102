import pytest

from tests.faults.walk import Walk, shape_of


@pytest.mark.parametrize("seed", range(20))
def test_the_product_is_never_worse_than_the_router_alone(seed):
    walk = Walk(shape_of(seed), seed)
    walk.go(60)
    assert walk.world.faults.total() >= 15
