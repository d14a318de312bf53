"""The quick stage, as the first stage of `Auto` and as the whole of `Newton`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DTYPES, cube, freudenstein, quiet, slow, slow_except, states, tridiagonal

import jaxqn
from jaxqn import Status
from jaxqn.benchmarks import _near_root
from jaxqn.benchmarks._workloads import circle_and_hyperbola

NEWTON, START = jaxqn.Newton(), np.array([2.0, 0.3])
newton = functools.partial(quiet, jaxqn.solve, strategy=NEWTON)


def ran_only_the_quick_stage(sol):
    """Each pass has a Jacobian, and one probe follows the last."""
    return (sol.num_jacobians == sol.num_steps + 1) & (sol.num_evals == sol.num_steps + 2)


@slow_except("eager")
@pytest.mark.parametrize("way", ["eager", "jit", "vmap"])
def test_the_readme_example_needs_no_other_stage(way):
    solve = functools.partial(jaxqn.solve, circle_and_hyperbola, START)
    radius = np.linspace(2, 3, 300) if way == "vmap" else 2.0
    sol = {"eager": solve, "jit": jax.jit(solve), "vmap": jax.vmap(solve)}[way](radius)
    assert np.all(sol.success & ran_only_the_quick_stage(sol))
    square = (radius**2 + np.sqrt(radius**4 - 4)) / 2
    np.testing.assert_allclose(sol.x[..., 0], np.sqrt(square), rtol=4e-15)


def test_the_steps_are_newtons_and_the_trace_shows_them():
    sol, x = newton(circle_and_hyperbola, START, 2.0, trace="iterates"), START
    for k in range(int(sol.num_steps)):
        f = circle_and_hyperbola(x, 2.0)
        np.testing.assert_allclose(sol.trace.x[k], x, rtol=1e-13)
        assert sol.trace.residual_norm[k] == pytest.approx(np.linalg.norm(f), abs=1e-14)
        assert (sol.trace.num_evals[k], sol.trace.step_length[k]) == (k + 1, k > 0)
        x = x - np.linalg.solve(jax.jacobian(circle_and_hyperbola)(x, 2.0), f)
    assert sol.num_steps >= 4 and np.isnan(sol.trace.residual_norm[sol.num_steps + 1])


@pytest.mark.parametrize(
    "options",
    [{"method": "broyden"}, {"jacobian": "autodiff"}, {"strategy": jaxqn.Auto(fallback=False)}],
    ids=["method", "jacobian", "no fallback"],
)
def test_options_that_ask_for_updates_get_the_search(options):
    sol = jaxqn.solve(circle_and_hyperbola, START, 2.0, atol=1e-9, **options)
    assert sol.success and sol.num_jacobians <= 1 < sol.num_steps


def test_every_call_is_counted_and_within_the_bounds():
    points = []

    def f(x):
        jax.debug.callback(points.append, x)
        return jnp.log(x) + 0.1 * x[::-1] - jnp.array([-4.0, 1.0])

    sol = newton(f, [5.0, 5.0], bounds=(1e-3, 6.0))
    jax.effects_barrier()
    assert sol.success and sol.num_evals == len(points)
    assert np.min(points) >= 1e-3 and np.max(points) <= 6


def test_an_f_with_only_a_reverse_derivative():
    sol = newton(lambda x: cube(x) - x[::-1] - 6, [1.5, 2.5])
    assert sol.success and ran_only_the_quick_stage(sol)
    np.testing.assert_allclose(sol.x, 2)


@pytest.mark.parametrize("strategy", [NEWTON, pytest.param(jaxqn.Auto(), marks=slow)])
def test_a_budget_ends_it_at_the_best_point_with_its_aux(strategy):
    def solve(steps):
        def f(x):
            return freudenstein(x), 2 * x

        options = {"max_steps": steps, "has_aux": True, "strategy": strategy}
        return quiet(jaxqn.solve, f, jnp.array([0.5, -2.0]), **options)

    sol = jax.vmap(solve)(np.arange(6))
    norms = np.linalg.norm(sol.residual, axis=1)
    assert np.all(sol.status == Status.MAX_STEPS) and sol.num_steps.tolist() == list(range(6))
    assert np.all(np.diff(norms) <= 0) and norms[-1] < norms[0]
    np.testing.assert_array_equal(sol.aux, 2 * sol.x)
    np.testing.assert_allclose(sol.residual, jax.vmap(freudenstein)(sol.x), rtol=1e-12)


@slow
@pytest.mark.parametrize(
    "f, x0",
    [(tridiagonal, -np.ones(5)), (freudenstein, [0.5, -2.0]), (lambda x: x**3 - 2 * x + 2, 0.0)],
    ids=["easy", "handed over", "one unknown"],
)
def test_steps_reproduce_solve_one_at_a_time(f, x0):
    sol, path = jaxqn.solve(f, x0), states(f, x0, steps=200)
    end = jax.tree.map(lambda a: a[-1], path)
    assert sol.success and end.success
    assert (end.num_evals, end.num_jacobians) == (sol.num_evals, sol.num_jacobians)
    np.testing.assert_allclose(end.x, sol.x, rtol=1e-13)
    np.testing.assert_array_equal(path.num_steps, np.minimum(np.arange(201), sol.num_steps))


def test_it_keeps_to_the_near_root_in_a_batch_as_alone():
    x0, root, p = _near_root.draw(3, 1500)
    solve = functools.partial(newton, _near_root.shifted)
    batch = jax.jit(jax.vmap(solve))(x0, (root, p))
    alone = jax.lax.map(lambda row: solve(*row), (x0, (root, p)))
    # If full steps could change the sign of det J, 3% would stray.
    has_strayed, _ = _near_root.strays(
        lambda *_: (batch.x, batch.success, batch.num_evals), x0, root, p
    )
    assert has_strayed.mean() < 0.015
    np.testing.assert_allclose(batch.x[batch.success], alone.x[batch.success], atol=1e-9)


def awkward(x, matrix, root, gap, kind):
    """A system with a simple `root` if `kind` is 0. Otherwise its last equation has none."""
    v = matrix @ (x - root)
    u = v[-1]
    lasts = [
        u + u**3,
        jnp.abs(u) ** (2 / 3) + gap,
        1 + gap + jnp.sin(1e3 * u),
        u**2 + gap,
        jnp.abs(u) + gap,
        u + jnp.where(u > 0, gap, -gap),
        1 / u,
        v[0] + gap,
    ]
    last = jnp.select([kind == k for k in range(len(lasts))], lasts)
    # The first equation takes part in the last, so that no single one shows the fault.
    return v.at[-1].set(last + v[0] / 2)


@slow_except("float32")
@pytest.mark.parametrize("dtype", [pytest.param(dtype, id=dtype.__name__) for dtype in DTYPES])
def test_its_verdict_refuses_cusps_waves_kinks_jumps_and_poles(dtype):
    random, size = np.random.default_rng(5), 4000
    matrix, root = random.normal(size=(size, 3, 3)) + 2 * np.eye(3), random.normal(size=(size, 3))
    gap = 10 ** random.uniform(np.log10(300 * np.finfo(dtype).eps ** 0.5), 0, size)
    x0 = root + 10 ** random.uniform(-4, 0, (size, 1)) * random.normal(size=(size, 3))
    x0, *args = (a.astype(dtype) for a in (x0, matrix, root, gap))
    kind = np.arange(size) % 8
    sol = jax.jit(jax.vmap(functools.partial(newton, awkward)))(x0, (*args, kind))
    assert not sol.success[kind > 0].any() and sol.success[kind == 0].mean() > 0.97


def test_a_root_at_zero_at_which_f_is_never_zero():
    sol = newton(lambda x: jnp.cos(x + np.pi / 2), 0.3)
    assert sol.success and abs(sol.x) < 1e-15 and sol.residual != 0
