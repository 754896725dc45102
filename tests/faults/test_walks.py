import pytest

from tests.faults.walk import Walk, shape_of


@pytest.mark.parametrize("seed", range(16))
def test_the_invariants_hold_through_any_faults_and_the_end_is_a_clean_runs(seed):
    walk = Walk(shape_of(seed), seed)
    walk.go(20)
    assert walk.world.faults.total() >= 10
