"""The curved model, on plain arrays and in a solve."""

import jax
import numpy as np
import pytest
from support import slow

import jaxqn
from jaxqn._solver.state.problem import Point
from jaxqn._solver.trust_region.curved_model import CurvedModel, SecantPairs
from jaxqn.benchmarks import _expensive

X, ONES = np.array([1.0, 2.0]), np.ones(2)


def quadratic(v):
    return v.__array_namespace__().stack([v[0] * v[1] + v[0] ** 2, 3 * v[0] - v[1]])


@jax.jit
def fitted(points):
    jacobian = jax.jacfwd(quadratic)(X)
    pairs = SecantPairs.none(X).add(SecantPairs.of_jacobian(X, jacobian), X, ONES)
    for point in points:
        ends = (Point.at(v, quadratic(v), None) for v in (jax.numpy.asarray(X), point))
        pairs = pairs.add(SecantPairs.between(*ends), X, ONES)
    return CurvedModel.of(pairs, jacobian, X, ONES, np.finfo(float).eps)


def test_three_steps_reveal_a_quadratic_and_a_linear_equation_stays_exact():
    random = np.random.default_rng(0)
    model, p = fitted(X + 0.3 * random.normal(size=(3, 2))), 0.3 * random.normal(size=2)
    change, linear = quadratic(X + p) - quadratic(X), jax.jacfwd(quadratic)(X) @ p
    assert abs(model.change(p)[0] - change[0]) < 0.1 * abs(linear[0] - change[0])
    assert model.change(p)[1] == pytest.approx(change[1], rel=1e-9)
    there, here = (jax.jacfwd(quadratic)(v) for v in (X + p, X))
    assert np.linalg.norm(model.jacobian(p) - there) < 0.2 * np.linalg.norm(here - there)


def test_a_full_store_drops_the_furthest_pair():
    store = SecantPairs.none(X)
    distances = np.random.default_rng(0).permutation(len(store.steps)) + 1.0
    for distance in (*distances, 0.5):
        ends = (Point.at(X + d * ONES, ONES, None) for d in (distance, distance + 0.1))
        store = store.add(SecantPairs.between(*ends), X, ONES)
    kept = np.sort(store.middles[:, 0] - X[0] - 0.05)
    np.testing.assert_allclose(kept, [0.5, *np.sort(distances)[:-1]])


@slow
@pytest.mark.filterwarnings("ignore")
def test_it_saves_a_tenth_of_the_evaluations_of_secant_updates():
    cases = [case for seed in range(3) for case in _expensive.hard_systems(seed)]
    curved, secant = (
        np.array([_expensive.by_jaxqn(case, atol=1e-8, method=method) for case in cases])
        for method in ("auto", jaxqn.GaySchnabel(0.3))
    )
    assert np.isfinite(curved).mean() > 0.95 and _expensive.ratio_of_calls(curved, secant) < 0.9
