"""Warm starts, and the solver one step at a time."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    STRATEGIES,
    bratu,
    compilations,
    freudenstein,
    quiet,
    slow,
    tridiagonal,
)

import jaxqn
from jaxqn import problems


@slow
@pytest.mark.parametrize(
    "strategy, name, n",
    [*((s, "chebyquad", 5) for s in STRATEGIES), (STRATEGIES[0], "discrete_boundary_value", 130)],
)
def test_stepping_reproduces_solve(strategy, name, n):
    p, options = problems.get(name, n), {"strategy": strategy}
    sol = jaxqn.solve(p.f, p.x0, **options)
    step = jax.jit(lambda state: jaxqn.step(p.f, state, **options))
    state, count = jaxqn.init(p.f, p.x0, **options), 0
    while not state.done:
        state, count = step(state), count + 1
        assert state.num_steps == count or state.done
    for result in (state, step(state), sol.state):
        assert (result.status, result.num_steps) == (sol.status, sol.num_steps)
        assert (result.num_evals, result.num_jacobians) == (sol.num_evals, sol.num_jacobians)
        np.testing.assert_allclose(result.x, sol.x, rtol=1e-12)


def test_a_checkpoint_of_the_leaves_resumes():
    def finish(state):
        while not state.done:
            state = jaxqn.step(freudenstein, state, atol=1e-9)
        return state

    first = state = jaxqn.init(freudenstein, [0.5, -2], atol=1e-9)
    for _ in range(20):
        state = jaxqn.step(freudenstein, state, atol=1e-9)
    file = io.BytesIO()
    np.savez(file, *jax.tree.leaves(state))
    leaves = np.load(io.BytesIO(file.getvalue())).values()
    unbroken = finish(first)  # This compiles all that a loop needs, `state.done` included.
    with compilations() as compiled:
        resumed = finish(jax.tree.unflatten(jax.tree.structure(first), leaves))
    assert resumed.success and resumed.num_evals == unbroken.num_evals
    assert not compiled


def test_step_notices_other_options():
    state = jaxqn.init(freudenstein, [0.5, -2], atol=1e-9)
    with pytest.raises(ValueError, match="differ in atol"):
        jaxqn.step(freudenstein, state)


@slow
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_warm_start_as_a_scan_carry_needs_no_new_jacobian(strategy):
    options = {"strategy": strategy, "atol": 1e-10}

    def advance(last, load):
        sol = jaxqn.solve(bratu, last.x, load, warm_start=last, **options)
        return sol, sol

    first = jaxqn.solve(bratu, jnp.zeros(40), 0.5, **options)
    path = jax.lax.scan(advance, first, jnp.linspace(0.6, 3, 25))[1]
    assert path.success.all() and first.num_jacobians == 1
    assert path.num_jacobians.sum() == 0 and path.num_evals.max() <= 7


@slow
@pytest.mark.parametrize("limited_memory", [False, True])
def test_a_stale_or_failed_warm_start_does_no_harm(limited_memory):
    def solve(scale, **options):
        def f(x, scale):
            return scale * tridiagonal(x)

        return quiet(
            jaxqn.solve, f, -np.ones(6), scale, atol=1e-9, limited_memory=limited_memory, **options
        )

    cold = solve(1.0)
    for scale in (-1.0, 1e-4, 1e4):
        np.testing.assert_allclose(solve(1.0, warm_start=solve(scale)).x, cold.x, atol=1e-8)
    searched = solve(1.0, method=jaxqn.GaySchnabel(0.3))
    for scale in (np.nan, 0.0):
        assert solve(1.0, warm_start=solve(scale)).num_evals <= searched.num_evals + 3
    with pytest.raises(ValueError, match="same size"):
        jaxqn.solve(tridiagonal, -np.ones(5), warm_start=cold)
