"""Where each kind of probe lies."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxqn._solver.state.thresholds import Thresholds
from jaxqn._solver.termination import probes

EPS = np.finfo(float).eps
LIMITS = Thresholds(EPS)
YES, NO = jnp.bool_(True), jnp.bool_(False)


def entries(x, p, x0=None):
    x, p, x0 = (jnp.array(v, float) for v in (x, p, x if x0 is None else x0))
    return probes.EntrySizes.of(x, p, x0, x, LIMITS)


@pytest.mark.parametrize(
    "stalled, singular, fallen, expected",
    [
        (NO, NO, YES, [1, 0, 0]),
        (YES, NO, NO, [1, 1, 0]),
        (YES, NO, YES, [1, 1, 1]),
        (NO, YES, NO, [1, 0, 0]),
        (NO, YES, YES, [1, 1, 1]),
    ],
)
def test_only_entries_that_the_solver_has_found_are_perturbed(stalled, singular, fallen, expected):
    sizes = entries([1, 1, 1], [1e-9, 1e-2, 0.5])
    assert probes.may_be_perturbed(sizes, stalled, singular, fallen).tolist() == expected


@pytest.mark.parametrize("is_exact, expected", [(NO, [2, 0, 0]), (YES, [2, 3, 5])])
def test_the_first_probe_is_relative_to_each_entry(is_exact, expected):
    x, allowed = jnp.array([-2.0, 3, 0]), jnp.array([True, False, True])
    sizes = probes.backward_error_sizes(x, entries(x, 0 * x, [9, 9, 5]), allowed, is_exact)
    assert sizes.tolist() == expected


def test_the_probe_for_step_noise_is_four_times_the_longest_settled_step():
    assert_allclose(probes.step_noise_length(entries([1, 100, 1], [1e-9, 1e-6, 0.5])), 4e-8)


def test_the_probe_for_a_staircase_goes_backwards_and_changes_every_entry():
    p = jnp.array([1.6e-3, -1e-30])
    assert_allclose(probes.staircase_offset(entries([1, 2], p), p, EPS), [-1e-4, 32 * EPS])


@pytest.mark.parametrize("is_constant, near_zero", [(NO, 2e-20 * EPS**0.5), (YES, 32 * EPS)])
def test_a_jump_excuses_a_relative_error_or_the_rounding_of_the_start(is_constant, near_zero):
    error = probes.error_allowed_for_jump(
        entries([3, 1e-20], [0, 0], [1, 1]), is_constant, NO, LIMITS
    )
    assert_allclose(error, [6 * EPS**0.5, near_zero])


@pytest.mark.parametrize("is_repeat, lucky", [(NO, 4e-17 * LIMITS.noise), (YES, 64 * 2e-15)])
def test_unknowns_that_hold_only_noise_share_its_level(is_repeat, lucky):
    sizes = entries([2, 1e-15, 1e-16, 1e-17], [0, 1e-15, 1e-16, 0])
    error = probes.error_allowed_for_noise(sizes, is_repeat, LIMITS)
    assert_allclose(error, [8 * LIMITS.noise, 64 * 2e-15, 64 * 2e-15, lucky])


def test_the_widest_probe_moves_an_entry_that_has_always_been_zero():
    sizes = probes.multiple_root_sizes(entries([3, 0, 0], [0, 0, 0], [1, 2, 0]), LIMITS)
    assert_allclose(sizes, 4 * EPS**0.25 * np.array([3, 2, 3]))
