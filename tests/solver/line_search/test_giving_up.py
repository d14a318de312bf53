"""The rules by which a search hands over, each on both sides of its threshold."""

import jax.numpy as jnp
import pytest

from jaxqn._solver.fixed_point.acceleration import converges_too_slowly
from jaxqn._solver.line_search import scale_free


@pytest.mark.parametrize("n, extra", [(2, 0), (64, 2), (10**6, 10)])
def test_a_larger_system_gets_more_rejections_and_idle_steps(n, extra):
    assert not scale_free.is_beyond_repair(2 + extra, 4 + extra, n)
    assert scale_free.is_beyond_repair(3 + extra, 0, n)
    assert scale_free.is_beyond_repair(0, 5 + extra, n)


@pytest.mark.parametrize(
    "steps, length, slow", [(20, 0.02, True), (19, 0.02, False), (20, 0.005, False)]
)
def test_a_search_is_slow_if_its_steps_are_still_long_after_2n_and_ten(steps, length, slow):
    assert scale_free.converges_slowly(steps, length, 10.0, 5) == slow


@pytest.mark.parametrize(
    "steps, ratio, uphill", [(3, 1.01, True), (4, 1.01, False), (1, 0.99, False)]
)
def test_only_an_early_rise_counts_as_setting_off_uphill(steps, ratio, uphill):
    assert scale_free.has_set_off_uphill(steps, ratio) == uphill


@pytest.mark.parametrize("share, slow", [(1.1e-2, True), (0.9e-2, False)])
def test_the_steps_that_two_digits_may_take(share, slow):
    norms = jnp.asarray(7 * share), 7.0
    assert scale_free.is_slower_than_factorising(jnp.int32(10 + 2 * 12), *norms) == slow
    assert converges_too_slowly(jnp.int32(150 + 2 * 150), *norms) == slow
