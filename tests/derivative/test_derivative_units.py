"""A derivative is right in any units, or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DTYPES, QUICK, slow, slow_except

import jaxqn

# The size, and the options that select each way to solve with J.
PATHS = {
    "dense": (12, {}),
    "medium": (140, {}),
    "matrix-free": (140, {"linear_solver": "matrix-free"}),
    "preconditioned": (140, {}),
    "sparse": (140, {"sparsity": (1, 1)}),
}


def coupled(y, a):
    xp = y.__array_namespace__()
    padded = xp.pad(y, 1)
    return y + 0.1 * y**3 - 0.3 * padded[:-2] + 0.2 * padded[2:] - a


@slow
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("path", PATHS)
def test_single_equations_and_unknowns_in_any_unit(path, dtype):
    (n, options), lanes, random = PATHS[path], 24, np.random.default_rng(0)
    orders, eps = (15 if dtype == np.float32 else 140), np.finfo(dtype).eps
    # Each lane rescales one equation, one unknown, or both.
    rows, units = np.ones((2, lanes, n))
    for scales, used in ((rows, np.arange(lanes) % 3 < 2), (units, np.arange(lanes) % 3 > 0)):
        places = np.flatnonzero(used), random.choice([0, n // 2, n - 1], used.sum())
        scales[places] = 10 ** random.uniform(-orders, orders, used.sum())
    y, v = random.uniform(0.5, 1.5, (2, lanes, n))

    def derivatives(y, v, rows, units):
        def root(a):
            chosen = dict(options, atol=np.inf)  # The start is the root.
            if path == "preconditioned":
                chosen["preconditioner"] = lambda r: units * (r / rows)
            return (
                jaxqn.solve(lambda x: rows * coupled(x / units, a), y * units, **chosen).x / units
            )

        a = coupled(y, 0)
        return jax.jvp(root, (a,), (v,))[1], jax.vjp(root, a)[1](v)[0]

    forward, reverse = jax.jit(jax.vmap(derivatives))(
        *(a.astype(dtype) for a in (y, v, rows, units))
    )
    matrices = np.asarray(jax.vmap(jax.jacfwd(coupled), (0, None))(y, 0))
    for found, exact in ((forward, matrices), (reverse, matrices.mT)):
        exact = np.linalg.solve(exact, v[..., None])[..., 0]
        np.testing.assert_allclose(found, exact, atol=4 * eps**0.5)


@slow
def test_half_of_the_equations_in_another_unit():
    w = np.repeat(np.float32([1, 1e-6]), 100)

    def last(a):
        return jaxqn.solve(lambda x: w * (x + 0.1 * x**3 - a), np.full(200, 0.5, np.float32)).x[-1]

    for derivative in (jax.grad, jax.jacfwd):
        assert derivative(last)(np.float32(1.1)) == pytest.approx(1 / 1.3, rel=1e-4)


@slow_except("15")
@pytest.mark.parametrize("n", [15, 1500])
def test_a_singular_root_has_no_finite_derivative(n):
    def first(a):
        return jaxqn.solve(lambda u: jnp.diff(jnp.pad(u, 1, "edge"), 2) - a, np.ones(n)).x[0]

    assert not np.isfinite(jax.grad(first)(0.0))


@slow
def test_a_derivative_that_decays_to_nothing_is_trusted():
    def root(a):
        options = QUICK | {"linear_solver": "matrix-free"}
        source = jnp.zeros(400).at[0].set(a)
        return jaxqn.solve(lambda x: coupled(x, source), np.zeros(400), **options).x

    matrix = jax.jacfwd(coupled)(np.zeros(400), 0)
    np.testing.assert_allclose(jax.jacfwd(root)(0.0), np.linalg.inv(matrix)[:, 0], atol=1e-11)
