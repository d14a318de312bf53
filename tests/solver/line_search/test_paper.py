"""`LiFukushima` is the paper's algorithm."""

import csv
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from support import METHODS, PAPER, RECORDER, quiet, slow, states, tridiagonal

import jaxqn
from jaxqn import problems


@slow
@pytest.mark.parametrize("column, method", list(enumerate(METHODS, 1)))
def test_evaluation_counts_match_an_independent_transcription(column, method):
    rows = csv.DictReader((Path(__file__).parents[2] / "data/paper22.csv").read_text().splitlines())
    for row, p in zip(rows, problems.paper22(), strict=True):
        assert (p.name, p.n) == (row["problem"], int(row["n"]))
        cell = row[f"qn{column}_evals"]
        if not cell:
            continue
        sol = quiet(jaxqn.solve, RECORDER.use(p.f), p.x0, method=method, **PAPER)
        assert sol.success == (cell != "fails"), p
        if sol.success:
            # Over a hundred evaluations, rounding can move the count.
            slack = 0.1 if int(cell) >= 100 else 0
            assert len(RECORDER.points) == pytest.approx(int(cell), rel=slack), p


@pytest.mark.parametrize("method", METHODS)
def test_iterates_match_plain_numpy(method):
    run = jax.jit(lambda x0: states(tridiagonal, x0, steps=16, method=method, **PAPER))
    for seed in range(3):
        x0 = np.random.default_rng(seed).uniform(-1.2, -0.8, 6)
        expected, counts = reference.iterates(tridiagonal, x0, method, 16)
        np.testing.assert_allclose(run(x0).x, expected, rtol=1e-6, atol=1e-8)
        np.testing.assert_array_equal(run(x0).num_evals, counts)


@slow
@pytest.mark.parametrize("limited_memory", [False, 12])
def test_sigma_memory_and_a_schedule_reach_the_algorithm(limited_memory):
    eta = optax.exponential_decay(2.0, transition_steps=1, decay_rate=0.5)
    options = PAPER | {"strategy": jaxqn.LiFukushima(eta=eta), "limited_memory": limited_memory}
    x0 = np.linspace(-1.2, -0.8, 6)
    run = states(tridiagonal, x0, steps=12, method=jaxqn.Interpolation(0.3, 2), **options)
    expected, _ = reference.iterates(
        tridiagonal, x0, "interpolation", 12, sigma=0.3, memory=2, eta=lambda k: 2 * 0.5**k
    )
    np.testing.assert_allclose(run.x, expected, rtol=1e-6)


def test_accepted_steps_pass_a_test_and_the_longer_trial_does_not():
    strategy = jaxqn.LiFukushima(sigma1=0.5, sigma2=0.2, rho=0.7, beta=0.4, eta=lambda k: 0.5**k)
    options = PAPER | {"strategy": strategy, "trace": True, "max_steps": 30}
    run = jax.jit(lambda x0: states(tridiagonal, x0, steps=15, **options))
    shortened = 0
    for seed in range(8):
        result = run(np.random.default_rng(seed).uniform(-2, 0, 6))
        xs, lengths = np.asarray(result.x), np.asarray(result.trace.step_length[-1, 1:16])
        for k, (x, s, length) in enumerate(zip(xs, np.diff(xs, axis=0), lengths, strict=False)):
            size, after = np.linalg.norm(tridiagonal(x)), np.linalg.norm(tridiagonal(x + s))
            bound = (1 + 0.5**k) * size
            assert after <= bound - 0.5 * s @ s or (
                length == 1 and after <= 0.7 * size - 0.2 * s @ s
            )
            if length < 1:
                shortened += 1
                assert np.linalg.norm(tridiagonal(x + s / 0.4)) > bound - 0.5 * s @ s / 0.16
    assert shortened > 8


def test_the_rho_test_accepts_what_the_line_search_would_not():
    def first_length(rho):
        strategy = jaxqn.LiFukushima(sigma1=100.0, rho=rho)
        options = PAPER | {"strategy": strategy, "trace": True}
        return jaxqn.solve(lambda x: x / 2, 2.0, **options).trace.step_length[1]

    assert first_length(0.9) == 1
    assert first_length(0.4) == pytest.approx(0.1)


def test_theta_rescues_a_singular_update():
    # A quarter turn has s^T y = 0, so Broyden's update of the identity is singular.
    turn, b = jnp.array([[0.0, -1.0], [1.0, 0.0]]), jnp.array([1.0, 0.0])
    options = PAPER | {"strategy": jaxqn.LiFukushima(theta_bar=0.25), "trace": True}
    sol = jaxqn.solve(lambda x: turn @ x - b, jnp.zeros(2), method="broyden", **options)
    assert sol.trace.theta[1] == 0.75
    np.testing.assert_allclose(sol.x, [0, -1], atol=1e-9)


def test_a_trial_outside_the_domain_is_backtracked_from():
    sol = jaxqn.solve(lambda x: 9 * jnp.log(x), 3.0, trace=True, **PAPER)
    assert sol.trace.step_length[1] == pytest.approx(0.1)
    assert sol.x == pytest.approx(1)


def test_the_line_search_ends_when_no_trial_is_finite():
    sol = quiet(jaxqn.solve, lambda x: jnp.where(x == 1, 1.0, jnp.nan), 1.0, **PAPER)
    assert (sol.status, sol.x) == (jaxqn.Status.STALLED, 1)
    assert sol.num_evals < 30
