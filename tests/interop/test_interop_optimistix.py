import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from support import slow

from jaxqn.interop.optimistix import QuasiNewton

SOLVER = QuasiNewton(rtol=1e-9, atol=1e-9)


def test_root_find_with_pytrees_aux_and_bounds():
    def f(y, a):
        return [y[0] ** 2 - a, y[0] * y[1] - 1], y[0] + y[1]

    options = {"upper": [-0.1, 0.0]}
    sol = optx.root_find(f, SOLVER, [-1.0, -1.0], jnp.array(4.0), options, has_aux=True)
    assert (*sol.value, sol.aux) == pytest.approx((-2, -0.5, -2.5))


def test_fixed_point_and_its_gradient():
    def value(a):
        return optx.fixed_point(lambda y, a: a * jnp.cos(y), SOLVER, 1.0, a).value

    y, slope = jax.value_and_grad(value)(1.0)
    assert y == pytest.approx(np.cos(y))
    assert slope == pytest.approx(np.cos(y) / (1 + np.sin(y)))


def test_each_outcome_has_its_result():
    def result(a):
        return optx.root_find(
            lambda y, a: y**2 - a, SOLVER, 1.0, a, throw=False, max_steps=999
        ).result

    solve, results = jax.jit(result), optx.RESULTS
    assert solve(1.0) == results.successful
    assert solve(-1.0) == results.nonlinear_divergence
    assert solve(np.nan) == results.nonfinite


@slow
def test_kvaerno5_on_robertson_takes_as_many_steps_as_with_newton():
    def robertson(t, y, args):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return jnp.stack([-slow, slow - fast, fast])

    def integrate(root_finder):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(robertson),
            diffrax.Kvaerno5(root_finder=root_finder),
            *(0.0, 100.0, 2e-4, jnp.array([1.0, 0.0, 0.0])),
            stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
        )

    ours = integrate(diffrax.with_stepsize_controller_tols(QuasiNewton)())
    newton = integrate(optx.Newton(1e-8, 1e-8))
    np.testing.assert_allclose(ours.ys, newton.ys, rtol=1e-6)
    assert ours.stats["num_steps"] <= 1.2 * newton.stats["num_steps"]


@slow
@pytest.mark.parametrize("adjoint", [optx.ImplicitAdjoint(), optx.RecursiveCheckpointAdjoint()])
def test_every_adjoint_gives_the_derivative(adjoint):
    def total(a):
        def f(y, a):
            return y**3 - a, y**2

        sol = optx.root_find(f, SOLVER, 1.0, a, has_aux=True, adjoint=adjoint, max_steps=32)
        return sol.value

    assert jax.grad(total)(8.0) == pytest.approx(1 / 12)


def test_a_rejected_step_is_no_convergence():
    # F is below atol everywhere, and the first step overshoots.
    solve = jax.jit(lambda y: optx.root_find(lambda y, _: 1e-12 * (y**3 - 8), SOLVER, y).value)
    np.testing.assert_allclose([solve(y) for y in (0.01, 0.3, 1.0, -1.0)], 2, rtol=1e-8)


@slow
def test_a_diffrax_solve_at_and_to_a_steady_state():
    def settle(root_finder, y0, source):
        sol = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, source: source - y**3 - 50 * (y - y[::-1])),
            diffrax.Kvaerno3(root_finder=root_finder),
            *(0.0, 1e6, 0.01, y0, source),
            stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
            adjoint=diffrax.ImplicitAdjoint(),
        )
        return sol.ys[0, 0], sol.stats["num_steps"]

    finder = diffrax.with_stepsize_controller_tols(QuasiNewton)()
    ours = jax.jit(jax.value_and_grad(functools.partial(settle, finder), 1, has_aux=True))
    for y0 in (jnp.array([1.0, 0.0]), jnp.full(2, 7 ** (1 / 3))):
        (y, steps), slope = ours(y0, 7.0)
        assert (y, slope) == pytest.approx((7 ** (1 / 3), 7 ** (-2 / 3) / 3))
        assert steps <= 1.2 * settle(optx.Newton(1e-8, 1e-8), y0, 7.0)[1]


@slow
def test_a_stiff_solver_in_float32_takes_as_few_steps_as_with_its_own_root_finder():
    def steps(**finder):
        term = diffrax.ODETerm(lambda t, y, _: -50 * (y - 300 - 20 * jnp.cos(t)))
        control = diffrax.PIDController(rtol=1e-3, atol=1e-6)
        solver = diffrax.Kvaerno3(**finder)
        sol = diffrax.diffeqsolve(term, solver, 0, 10, None, 350.0, stepsize_controller=control)
        return int(sol.stats["num_steps"])

    with jax.enable_x64(False):
        ours = steps(root_finder=diffrax.with_stepsize_controller_tols(QuasiNewton)())
        assert ours <= 1.5 * steps()
