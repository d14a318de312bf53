"""The rules that save evaluations, each shown on values of F that are made up for it."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import slow

import jaxqn
from jaxqn._linalg.matrices import DenseMatrix
from jaxqn._solver.trust_region.radius import TrustRadius
from jaxqn._solver.trust_region.scaling import Scales, ScalingPolicy

SEARCH = {"strategy": jaxqn.Auto(fallback=False)}
STEEP = np.diag([1.0, 100.0])
KNOWN = {**SEARCH, "jacobian": STEEP}
GUESSED = {**SEARCH, "jacobian": "identity"}
REGION = {"strategy": jaxqn.TrustRegion(), "jacobian": lambda x: jnp.asarray(STEEP)}
REGION["method"] = jaxqn.GaySchnabel(0.3)


def after(options, *values, x0=(10, 10)):
    state = jaxqn.begin(np.array(x0, float), atol=1e-30, **options)
    for value in values:
        state = jaxqn.tell(state, np.array(value, float))
    return state


def inverse(state):
    return np.asarray(state._warm_start().model.inverse)


def is_stuck(state):
    return state.status == jaxqn.Status.SEARCH_STUCK


@pytest.mark.parametrize("across, learns", [(1, True), (100, False)])
def test_the_first_model_learns_from_a_probe_unless_f_turns_away(across, learns):
    state = after(SEARCH, [1, 0])
    s = jaxqn.ask(state) - state.x
    y = s[0] * np.array([2, across])
    model = inverse(jaxqn.tell(state, np.array([1, 0]) + y))
    assert np.allclose(model @ y, s) == learns != np.allclose(model, np.eye(2) / 2)


@pytest.mark.parametrize("value, x", [(-1.5, 9), (-2.5, 10)])
def test_the_search_lets_f_rise_a_little(value, x):
    assert after(KNOWN, [1, 0], [value, 0]).x[0] == x


@pytest.mark.parametrize("options", [KNOWN, REGION], ids=["search", "region"])
@pytest.mark.parametrize("value, x", [(50, 9), (200, 10)])
def test_a_step_is_kept_if_the_next_one_is_shorter_whatever_f_does(options, value, x):
    assert after(options, [1, 0], [0, value]).x[0] == x


@pytest.mark.parametrize("value, step", [(-7, 1 / 8), (-1e4, 1 / 4), (np.nan, 1 / 4)])
def test_a_rejected_trial_teaches_its_slope_unless_f_blows_up(value, step):
    assert jaxqn.ask(after(KNOWN, [1, 0], [value, 0]))[0] == pytest.approx(10 - step)


def test_the_first_step_is_at_most_a_hundred_times_x():
    assert jaxqn.ask(after(KNOWN, [500, 0], x0=(1, 0)))[0] == pytest.approx(-99)


@pytest.mark.parametrize("sign, across", [(1, 2), (-1, 1)])
def test_only_on_the_way_in_does_a_flatter_f_rescale_the_whole_model(sign, across):
    state = after(GUESSED, [4 * sign, 0], [2 * sign, 0])
    np.testing.assert_allclose(inverse(state), np.diag([2, across]))


def test_an_early_rise_ends_the_search_only_if_its_first_model_is_a_guess():
    assert is_stuck(after(GUESSED, [1, 0], [-1.5, 0]))
    assert not is_stuck(after(KNOWN, [1, 0], [-1.5, 0]))


@pytest.mark.parametrize(
    "values",
    [[[np.nan, 0]] * 3, [[(-0.99) ** k, 0] for k in range(1, 6)]],
    ids=["rejections", "idle"],
)
def test_the_search_ends_once_it_is_dearer_than_a_jacobian(values):
    assert is_stuck(after(KNOWN, [1, 0], *values))
    assert not is_stuck(after(KNOWN, [1, 0], *values[:-1]))


@slow
@pytest.mark.parametrize("value, x", [(0.5, 10), (0.2, 9)])
def test_the_fallback_begins_at_x0_unless_the_search_has_gained_much(value, x):
    state = after({"jacobian": "identity"}, [1, 0], [value, 0], [5, 0])
    assert state.num_jacobians == 1 and state.x[0] == x


def test_the_last_jacobian_is_restored_for_free_while_x_has_not_moved():
    assert after(REGION, [1, 0], [-3, 0], [-3, 0]).num_jacobians == 1
    assert after(REGION, [1, 0], [0.5, 0], [-3, 0], [-3, 0]).num_jacobians == 2


@pytest.mark.parametrize("value", [np.nan, 3e4])
def test_a_step_that_overshoots_far_is_cut_halfway_to_x_in_logarithms(value):
    state = after(REGION, [1e4, 0], [value, 0], x0=(1, 0))
    assert jaxqn.ask(state)[0] == pytest.approx(1 - 100)


@pytest.mark.parametrize(
    "length, quality, rise, radius",
    [(10, 0.05, 1, 5), (1, -1, 1, 1), (10, -1, 25, 2), (10, -1, 900, 1), (10, -1, np.nan, 5)]
    + [(1, 0.7, 0.5, 10), (1, 1, 0.5, 2)],
)
def test_the_radius_follows_how_well_a_step_was_predicted(length, quality, rise, radius):
    one, yes = jnp.ones(()), jnp.bool_(True)
    step = length * one, quality * one, rise * one
    region = TrustRadius.new(10 * one, one).update(*step, one, yes, ~yes, one)
    assert region.radius == pytest.approx(radius)


def test_a_poor_step_only_halves_the_radius_once_x_has_left_the_jacobian():
    one, yes = jnp.ones(()), jnp.bool_(True)
    region = TrustRadius.new(10 * one, one).replace(has_moved=yes)
    assert region.update(10 * one, -one, 900 * one, one, ~yes, ~yes, one).radius == 5


def test_good_steps_without_progress_call_for_a_new_jacobian():
    one, yes = jnp.ones(()), jnp.bool_(True)
    region, stale = TrustRadius.new(one, one), []
    for _ in range(6):
        region = region.update(one, one, 0.99 * one, 0.99 * one, yes, ~yes, one)
        stale.append(bool(region.needs_jacobian(2, 2)))
    assert stale == [False] * 5 + [True]


@pytest.mark.parametrize("axis", ["equations", "unknowns"])
@pytest.mark.parametrize(
    "spread, readily, changes",
    [(1e2, True, False), (1e7, True, True), (1e7, False, False), (1e17, False, True)],
)
def test_units_change_only_if_they_hide_an_equation_or_an_unknown(axis, spread, readily, changes):
    units, ones, yes = jnp.array([1, spread]), jnp.ones(2), jnp.bool_(True)
    rows, columns = (units, ones) if axis == "equations" else (ones, units)
    sizes, f = DenseMatrix(jnp.outer(rows, columns)), jnp.array([1.0, 0])
    even = Scales.equilibrate(sizes, sizes.times(1 / columns) + f)
    policy = ScalingPolicy(at_first_step=yes, readily=jnp.bool_(readily), always=~yes)
    new = Scales.identity(f).review(even, sizes, f, np.finfo(float).eps, policy)
    assert new.differ_from(Scales.identity(f)) == changes
