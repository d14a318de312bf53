"""`solve_scalar` on an f that is not elementwise, and on one that only looks so."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import RECORDER, slow

import jaxqn

TARGETS = np.arange(1.0, 201)


def mixed(x):
    return x - x.mean() / 10 - TARGETS


@pytest.mark.parametrize("wrap", [lambda f: f, RECORDER.use], ids=["traced", "black box"])
def test_it_is_an_error_that_points_to_solve(wrap):
    with pytest.raises(ValueError, match="not elementwise.*jaxqn.solve"):
        jaxqn.solve_scalar(wrap(mixed), np.zeros(200))


@slow
def test_under_jit_every_entry_fails():
    assert not jax.jit(lambda x0: jaxqn.solve_scalar(mixed, x0))(np.ones(200)).success.any()


@slow
def test_a_sum_within_each_entry_is_no_coupling():
    def powers(x):
        return (x[:, None] ** jnp.array([1, 3])).sum(axis=1) - TARGETS

    sol = jaxqn.solve_scalar(powers, np.ones(200))
    np.testing.assert_allclose(sol.x + sol.x**3, TARGETS)


def test_a_random_black_box_is_not_taken_for_a_coupled_one():
    random = np.random.default_rng(0)
    f = RECORDER.use(lambda x: x**3 - TARGETS + 1e-3 * random.normal(size=200))
    assert jaxqn.solve_scalar(f, bracket=(np.zeros(200), 9.0), atol=0.01).success.all()


@slow
def test_a_symbolic_size_can_be_exported():
    def roots(a):
        return jaxqn.solve_scalar(lambda x: x**2 - a, jnp.ones_like(a)).x

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
    np.testing.assert_allclose(jax.export.export(jax.jit(roots))(shape).call(TARGETS), TARGETS**0.5)
