"""A tolerance for each equation, and the ways to watch a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import QUICK, RECORDER, freudenstein, quiet

import jaxqn


def reactor(x):
    return {"heat": 1e9 * (x["t"] ** 2 - 2), "mass": 1e-9 * (x["c"] ** 3 - x["t"])}


def test_each_equation_may_have_its_own_tolerance():
    def solve(atol):
        return jaxqn.solve(reactor, {"t": 1.0, "c": jnp.ones(2)}, atol=atol)

    tight = solve({"heat": 1.0, "mass": np.array([1e-18, 1e-20])})
    assert abs(tight.residual["heat"]) <= 1 and np.all(
        np.abs(tight.residual["mass"]) <= np.array([1e-18, 1e-20])
    )
    loose = solve({"heat": 1e7, "mass": 1e-6})
    assert loose.num_evals < tight.num_evals and abs(loose.residual["mass"]).max() > 1e-18
    with pytest.raises(ValueError, match="atol must be scalars or pytrees like F"):
        solve({"heat": 1.0})


def test_tolerances_for_each_equation_decide_success_exactly():
    atols = 10 ** np.random.default_rng(0).uniform(-20, 0, (200, 2))
    options = QUICK | {"max_steps": 9}
    sol = jax.vmap(lambda a: jaxqn.solve(lambda x: x**2 - 2, [1, 2], **options | {"atol": a}))(
        atols
    )
    np.testing.assert_array_equal(sol.success, np.all(np.abs(sol.residual) <= atols, axis=1))
    assert 0.05 < sol.success.mean() < 0.95


def test_a_trace_holds_the_iterates_only_on_request():
    def f(x):
        return x["u"] ** 3 - 2 - x["v"], x["v"] - 1

    x0 = {"u": 1.0, "v": 0.0}
    sol = jaxqn.solve(f, x0, trace="iterates", **QUICK)
    end, path = int(sol.num_steps), sol.trace.x
    assert (path["u"][0], path["u"][end]) == (1, sol.x["u"]) and np.isnan(path["v"][end + 1])
    np.testing.assert_allclose(np.hypot(*f(path)), sol.trace.residual_norm, atol=1e-14)
    assert jax.eval_shape(lambda: jaxqn.solve(f, x0, trace=True, **QUICK)).trace.x is None


def test_progress_shows_the_norm_the_evaluations_and_the_stage(capsys):
    sol = quiet(
        jaxqn.solve,
        RECORDER.use(freudenstein),
        [0.5, -2],
        progress=True,
        atol=1e-9,
        method="broyden",
    )
    jax.effects_barrier()
    shown = capsys.readouterr().err
    assert all(word in shown for word in ("|F| = ", "search", "Jacobian", "trust region"))
    assert shown.rstrip().endswith(f" {sol.num_evals} evaluations  SUCCESS")

    def program(progress):
        solve = jax.jit(lambda x: jaxqn.solve(jnp.sin, x, progress=progress, **QUICK))
        return solve.lower(jnp.ones(2)).as_text()

    assert "callback" in program(True) and "callback" not in program(False)


def test_progress_of_a_steady_state_names_only_its_own_stages(capsys):
    jaxqn.steady_state(RECORDER.use(lambda x: 1 - x**2), [0.5, 2.0], progress=True)
    jax.effects_barrier()
    lines = capsys.readouterr().err.split("\r")[1:]
    stages = {line.split("evaluations")[1].strip() for line in lines}
    assert stages == {"Jacobian", "steps in time", "root test", "SUCCESS"}
