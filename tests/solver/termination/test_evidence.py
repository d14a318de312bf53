"""Each inequality of the root test, on functions of one unknown whose nature is known."""

import types

import jax.numpy as jnp
import numpy as np
import pytest

from jaxqn._solver.state.thresholds import Thresholds
from jaxqn._solver.termination import evidence
from jaxqn._solver.termination.evidence import OneSidedValues, ProbeKind, ProbePair

EPS = np.finfo(float).eps
LIMITS = Thresholds(EPS)
TAU, H = LIMITS.tolerance, LIMITS.probe_length
YES, NO = jnp.bool_(True), jnp.bool_(False)


def values(*f):
    return OneSidedValues.of(*map(jnp.asarray, map(float, f)))


def along(f, x, d=H):
    return values(f(x), f(x + d), f(x + 2 * d))


def pair(first, second, d=1e-6):
    return ProbePair(
        ProbeKind.SIGN_CHANGE, *(jnp.array([v], float) for v in (d, first, second)), None
    )


def test_a_probe_can_be_too_long_for_the_next_to_tell_a_jump_from_a_kink():
    x = jnp.array([1.0, 1e-3])
    assert not evidence.is_beyond_jump_probe(x, 1e-7 * x, LIMITS)
    assert evidence.is_beyond_jump_probe(x, jnp.array([1e-7, 1e-9]), LIMITS)


def test_a_line_is_linear_and_a_parabola_at_its_vertex_is_not():
    assert evidence.is_linear(along(lambda x: 3 * x - 3, 1.0), EPS)
    assert not evidence.is_linear(along(lambda x: (x - 1) ** 2, 1.0), EPS)


@pytest.mark.parametrize("unit", [1e-100, 1, 1e100])
@pytest.mark.parametrize("error, passes", [(0.9 * TAU, True), (1.1 * TAU, False)])
def test_the_backward_error_is_at_most_the_tolerance_in_any_unit(unit, error, passes):
    line = along(lambda x: unit * (x - 1), 1 + error)
    assert evidence.has_small_backward_error(line, YES, LIMITS) == passes


@pytest.mark.parametrize("floor, passes", [(1e-9, True), (1e-6, False)])
def test_a_function_that_is_not_linear_must_grow_far_more(floor, passes):
    parabola = along(lambda x: (x - 1) ** 2 + floor * H**2, 1.0)
    assert evidence.has_small_backward_error(parabola, YES, LIMITS)
    assert evidence.has_small_backward_error(parabola, NO, LIMITS) == passes


@pytest.mark.parametrize(
    "f, noisy",
    [
        ((63, 64, 66), True),
        ((65, 66, 68), False),
        ((1, 2, 3), False),
        ((0, 1e-16, 0), True),
        ((0, 1e-300, 0), False),
    ],
)
def test_noise_is_a_second_difference_that_accounts_for_the_residual(f, noisy):
    assert evidence.shows_noise(values(*f), 64, 1.0, EPS) == noisy


@pytest.mark.parametrize(
    "f, expected",
    [
        ((1, 2, 1), True),
        ((1, 1, 5), False),
        ((1, 2, 4), False),
        ((99, 100, 99), False),
        ((1, -30, -29), False),
    ],
)
def test_noise_goes_up_and_down_and_a_jump_does_not(f, expected):
    assert evidence.goes_up_and_down(values(*f)) == expected


@pytest.mark.parametrize(
    "f, expected",
    [
        (lambda t: 1 + np.sin(9 * t**2), True),
        (lambda t: 1 - t / 9 + 3 * (t > 0), False),
        (lambda t: 1 - t / 9 + 3 * (t > 1), False),
        (lambda t: 1 + (t - 2) ** 3, False),
        (lambda t: 1 + abs(t - 1.5), False),
    ],
    ids=["noise", "near jump", "further jump", "cubic", "kink"],
)
def test_five_points_tell_noise_from_one_fault_or_a_curve(f, expected):
    assert evidence.is_irregular(list(jnp.asarray(f(np.arange(5.0))))) == expected


def test_rounding_makes_a_staircase():
    assert evidence.is_on_staircase(along(lambda x: (x + 1e8) - 1e8, 1.0, 1e-10))
    assert not evidence.is_on_staircase(along(lambda x: x, 1.0, 1e-10))


@pytest.mark.parametrize(
    "slope, linear, leaves", [(1, YES, True), (1, NO, False), (1e-200, YES, False)]
)
def test_a_zero_is_left_in_a_line_and_above_underflow(slope, linear, leaves):
    line = along(lambda x: slope * (x - 1), 1.0)
    assert evidence.leaves_zero_linearly(line, linear, 1.0, EPS) == leaves


@pytest.mark.parametrize(
    "f, sides, crosses",
    [
        (0.1, (1, -1), True),
        (0.1, (1, 1), False),
        (-1e-9, (1, 1), True),
        (-1e-6, (1, 1), False),
        (0.1, (0, -1), False),
        (0.1, (np.inf, -np.inf), False),
    ],
)
def test_f_crosses_zero_between_the_sides_or_in_a_shallow_dip(f, sides, crosses):
    assert evidence.crosses_zero(jnp.array([f]), pair(*sides), LIMITS) == crosses


@pytest.mark.parametrize(
    "second, lower, step, at_edge",
    [(np.nan, 0, 0, True), (1, 1, 0, True), (1, 0, 0, False), (np.nan, 0, 0.1, False)],
)
def test_one_side_has_to_do_at_an_edge_that_the_solver_would_not_cross(
    second, lower, step, at_edge
):
    problem = types.SimpleNamespace(bounds=(lower, 9), thresholds=LIMITS)
    it = types.SimpleNamespace(direction=jnp.array([step], float), start_size=1.0)
    assert evidence.is_at_edge(problem, it, jnp.ones(1), pair(1, second)) == at_edge


@pytest.mark.parametrize(
    "sides, crosses, at_edge, growth",
    [((2, -3), YES, NO, 2), ((2, np.nan), NO, YES, 2), ((2, 3), NO, YES, 3), ((2, 3), NO, NO, 0)],
)
def test_the_growth_that_counts(sides, crosses, at_edge, growth):
    assert evidence.growth_beside(pair(*sides), crosses, at_edge) == growth


@pytest.mark.parametrize(
    "growth, crosses, on_staircase, passes",
    [(16, YES, YES, True), (15, YES, NO, False), (16, NO, NO, True), (16, NO, YES, False)],
)
def test_a_root_is_near_if_f_grows_sixteenfold(growth, crosses, on_staircase, passes):
    assert evidence.has_root_nearby(1.0, growth, crosses, on_staircase) == passes


def test_a_fourfold_root_rises_from_zero_and_a_gaussian_tail_does_not():
    assert evidence.rises_from_zero(LIMITS.flat_width**4, 1.0, EPS)
    assert not evidence.rises_from_zero(np.exp(-(27.0**2)), 1.0, EPS)


@pytest.mark.parametrize(
    "f, sides, is_kink",
    [(1e-9, (1e-6, -3e-6), True), (1e-9, (1e-6, -1e-6), False), (1e-15, (1e-6, -3e-6), False)],
)
def test_a_kink_is_bent_from_afar_and_matters_beyond_the_tolerance(f, sides, is_kink):
    assert evidence.has_kink(f, pair(*sides), LIMITS) == is_kink
