"""The derivative of a solve that has failed, and the option `failed_derivative`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import quiet, slow, slow_except

import jaxqn

NEWTON = {"strategy": jaxqn.Newton()}


def square(x, a):
    return a - x**2


# Each returns a result with x = √a. A negative a makes it fail.
SOLVERS = {
    "solve": lambda a, **o: jaxqn.solve(square, 1.5, a, **NEWTON, **o),
    "solve_scalar": lambda a, **o: jaxqn.solve_scalar(square, 1.5, a, **o),
    "fixed_point": lambda a, **o: jaxqn.fixed_point(lambda x: x + square(x, a) / 9, 1.5, **o),
    "steady_state": lambda a, **o: jaxqn.steady_state(square, 1.5, a, **o),
    "least_squares": lambda a, **o: jaxqn.least_squares(square, 1.5, a, atol=1e-12, **o),
    "complementarity": lambda a, **o: jaxqn.complementarity(
        lambda x: -square(x, a), 1.5, bounds=(None, 9), **o
    ),
}
A = np.array([4.0, -1.0, 9.0])


@slow_except("solve", "solve_scalar")
@pytest.mark.parametrize("name", SOLVERS)
def test_it_is_nan_in_both_modes_and_a_masked_loss_is_unaffected(name):
    def losses(scale, a):
        sol = jax.vmap(SOLVERS[name])(scale * a)
        return jnp.stack([sol.x.sum(), jnp.where(sol.success, sol.x, 0).sum()])

    by_scale, by_a = jax.jit(jax.jacrev(losses, (0, 1)))(1.0, A)
    np.testing.assert_allclose(by_scale, [np.nan, 2.5])
    np.testing.assert_allclose(by_a, [[1 / 4, np.nan, 1 / 6], [1 / 4, 0, 1 / 6]])
    np.testing.assert_allclose(jax.jit(jax.jacfwd(losses))(1.0, A), [np.nan, 2.5])


@slow
@pytest.mark.parametrize("name", ["solve", "solve_scalar"])
def test_the_hessian_of_a_masked_loss_is_unaffected(name):
    def loss(scale):
        sol = jax.vmap(SOLVERS[name])(scale * A)
        return jnp.where(sol.success, sol.x, 0).sum()

    assert jax.jit(jax.hessian(loss))(1.0) == pytest.approx(-5 / 4)


@slow_except("solve_scalar")
@pytest.mark.parametrize("name", SOLVERS)
def test_zero_is_on_request(name):
    solve = functools.partial(SOLVERS[name], failed_derivative="zero")
    np.testing.assert_allclose(
        jax.jit(jax.vmap(jax.grad(lambda a: solve(a).x)))(A), [1 / 4, 0, 1 / 6]
    )


@pytest.mark.parametrize("name", ["solve", "solve_scalar"])
def test_implicit_differentiates_where_the_budget_ended(name):
    def root(a):
        sol = quiet(SOLVERS[name], a, max_evals=3, failed_derivative="implicit")
        return sol.x, sol.status

    (x, status), slope = jax.jit(jax.vmap(jax.value_and_grad(root, has_aux=True)))(np.r_[9, np.nan])
    assert status.tolist() == [jaxqn.Status.MAX_EVALS, jaxqn.Status.NONFINITE_START]
    np.testing.assert_allclose(slope, [1 / (2 * x[0]), np.nan])


def test_aux_and_complex_parameters_get_nan_too():
    def aux(c):
        return quiet(
            jaxqn.solve, lambda x: (x**2 + abs(c), c), 1.0, has_aux=True, **NEWTON
        ).aux.real

    slope = jax.grad(aux)(1 + 1j)
    assert np.isnan(slope.real) and np.isnan(slope.imag)


@pytest.mark.parametrize("name", ["solve", "solve_scalar", "least_squares"])
def test_an_unknown_value_is_refused(name):
    with pytest.raises(ValueError, match="failed_derivative 'none'.*'implicit'"):
        SOLVERS[name](1.0, failed_derivative="none")
