"""Properties of the four updates, on seeded paths that include degenerate ones."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from support import METHODS, states

import jaxqn
from jaxqn._quasi_newton.dense_inverse import DenseInverse
from jaxqn._quasi_newton.limited_inverse import LimitedInverse
from jaxqn._quasi_newton.update import secant_update

N, STEPS = 5, 14
CLASSES = {
    "broyden": lambda sigma: jaxqn.Broyden(),
    "gay-schnabel": jaxqn.GaySchnabel,
    "multipoint-secant": jaxqn.MultipointSecant,
    "interpolation": jaxqn.Interpolation,
}


def path(kind, seed):
    random = np.random.default_rng(seed)
    steps = random.normal(size=(STEPS, N)) * 10 ** random.uniform(-2, 0, (STEPS, 1))
    if kind == "collinear":
        steps[3:8] = np.outer(random.normal(size=5), steps[3])
    if kind == "flat":
        steps[:, 2:] *= 0.03
    points = np.cumsum([np.zeros(N), *steps], axis=0)
    if kind == "repeated":
        points[[4, 9, 10]] = points[[2, 6, 7]]
    return points


@functools.partial(jax.jit, static_argnums=1)
def learn(method, depth, steps, changes):
    def update(carry, pair):
        (history, dense, limited), (s, y) = carry, pair
        c, history = method._select_in_lanes(history, s, jnp.linalg.norm(s))
        rank_one = secant_update(s, dense.apply(y), c, (c @ s, c @ dense.apply(y)), True)
        dense, limited = (m.update(rank_one.u, rank_one.c, True) for m in (dense, limited))
        products = jnp.stack([limited.apply_in_sequence(y), limited.apply_compact(y)])
        return (history, dense, limited), (c, history, dense.inverse, products)

    start = (
        method._init(steps[0], depth),
        DenseInverse(jnp.eye(N)),
        LimitedInverse.identity(steps[0], STEPS),
    )
    return jax.lax.scan(update, start, (steps, changes))[1]


@pytest.mark.parametrize("kind", ["general", "flat", "collinear", "repeated"])
@pytest.mark.parametrize("depth", [1, 3, N])
@pytest.mark.parametrize("name", METHODS)
def test_kept_sets_are_safe_and_their_equations_hold(name, depth, kind):
    for seed, sigma in enumerate([0.02, 0.1, 0.1, 0.5]):
        points = path(kind, seed)
        steps, changes = np.diff(points, axis=0), np.diff(points + np.sin(points) / 3, axis=0)
        cs, history, inverses, products = learn(CLASSES[name](sigma), depth, steps, changes)
        kept = []
        for k, c in enumerate(np.asarray(cs)):
            expected, planned = reference.select(name, points[: k + 2], kept, sigma, depth)
            kept = list(range(k, k - history.count[k], -1))
            if name == "multipoint-secant":
                kept = list(k - np.flatnonzero(history.kept[k]))
                assert reference.volume(steps[kept]) >= sigma
            if name == "interpolation":
                assert reference.stability(points[kept[-1] : k + 2]) >= sigma
            if name == "gay-schnabel":
                assert np.linalg.norm(c) >= sigma * np.linalg.norm(steps[k])
            # After a dependent column, the diagonal of a QR factorisation is arbitrary.
            if name != "multipoint-secant" or kind in ("general", "flat"):
                assert kept == planned
                np.testing.assert_allclose(c, expected, atol=1e-9)
            assert kept[0] == k and kept[-1] > k - depth
            assert c @ steps[k] == pytest.approx(c @ c, rel=1e-8)
            np.testing.assert_allclose(changes[kept] @ inverses[k].T, steps[kept], atol=1e-8)
            np.testing.assert_allclose(products[k], [steps[k]] * 2, atol=1e-8)


@pytest.mark.parametrize("name", METHODS[1:])
def test_a_linear_system_ends_in_about_n_steps(name):
    random = np.random.default_rng(3)
    matrix, b = np.eye(8) + 0.2 * random.normal(size=(8, 8)), random.normal(size=8)
    options = {"strategy": jaxqn.LiFukushima(), "jacobian": "identity", "atol": 1e-9}
    sol = jaxqn.solve(lambda x: matrix @ x - b, np.zeros(8), method=CLASSES[name](1e-9), **options)
    assert sol.num_steps <= 9
    np.testing.assert_allclose(sol.x, np.linalg.solve(matrix, b), atol=1e-8)


@pytest.mark.parametrize("name", METHODS)
def test_convergence_is_superlinear(name):
    matrix = np.array([[2.0, 1.0], [-0.5, 1.5]])
    options = {"strategy": jaxqn.LiFukushima(), "jacobian": "identity", "atol": 1e-60}
    run = states(lambda x: matrix @ x + x[::-1] ** 2, [0.3, 0.2], steps=40, method=name, **options)
    errors = np.linalg.norm(run.x[: run.num_steps[-1] + 1], axis=1)
    rates = np.diff(np.log10(errors[errors > 0]))
    third = len(rates) // 3
    assert run.success[-1]
    assert rates[-third:].mean() < 2 * rates[:third].mean() < 0
