"""Noise in F, given or measured."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from simulators import decay
from support import RECORDER, quiet, slow, slow_except

import jaxqn
from jaxqn import Status
from jaxqn._solver.noise import table
from jaxqn._solver.noise.noisy_root import crosses_clearly
from jaxqn.benchmarks import _expensive

START = np.array([-1.2, 1.0])


def rosenbrock(v):
    return np.array([10 * (v[1] - v[0] ** 2), 1 - v[0]])


def noisy(f, size, seed=0):
    random = np.random.default_rng(seed)
    return RECORDER.use(lambda x: (value := f(x)) + size * random.normal(size=value.shape))


def measured(f):
    points = table.NoiseTable.empty(np.zeros(1000))
    while not points.is_complete:
        points = points.add(f(np.asarray(points.query(np.ones(1), np.full(1, 5e-4), None))))
    return points


def test_the_table_tells_noise_from_curves_and_from_one_jump():
    random = np.random.default_rng(0)
    rates, places = random.uniform(0.1, 100, 1000), 1 + random.uniform(-2e-3, 2e-3, 1000)
    rough = measured(lambda x: np.sin(x + places) + 1e-6 * random.normal(size=1000))
    assert np.mean(rough.pervasive_noise() > 0) > 0.97
    assert np.mean(rough.noise() ** 2) == pytest.approx(1e-12, rel=0.1)
    assert np.median(measured(lambda x: np.round((1 + rates) * x, 5)).pervasive_noise()) > 2e-6
    assert measured(lambda x: np.sin(rates * x)).noise().max() < 1e-13
    for f in (lambda x: x + (x > places), lambda x: np.abs(x - places)):
        assert measured(f).pervasive_noise().max() < 1e-13


def test_a_clear_change_of_sign():
    ahead, behind = np.array([[20, -30], [20, 30], [5, -6], [10, -90]]).T
    assert crosses_clearly(ahead, behind, 1).tolist() == [True, False, False, False]


@slow_except("options0")
@pytest.mark.parametrize("options", [{"atol": 1e-2}, {"noise": 1e-4}, {}])
def test_rosenbrock_with_noise(options):
    for seed in range(10):
        sol = jaxqn.solve(noisy(rosenbrock, 1e-4, seed), START, **options)
        assert sol.num_evals == len(RECORDER.points) <= 47
        assert np.linalg.norm(rosenbrock(sol.x)) < options.get("atol", 0) + 1e-3


def test_a_failure_names_the_noise_that_was_measured():
    sol = quiet(jaxqn.solve, noisy(rosenbrock, 1e-4), START, atol=1e-9)
    level = float(sol.message.split("errors of about ")[1].split()[0])
    assert sol.status == Status.PRECISION_LIMIT and 3e-5 < level < 3e-4 and sol.num_evals < 150
    exact = quiet(jaxqn.solve, RECORDER.use(lambda x: x**2 + 1), START, atol=1e-9)
    assert "noisy" not in exact.message


@slow
def test_ask_and_tell_and_jit_name_it_too():
    state, f = jaxqn.begin(START, atol=1e-9), noisy(rosenbrock, 1e-4)
    while not state.done:
        state = jaxqn.tell(state, f(jaxqn.ask(state)))
    assert "F is noisy" in state.message
    assert "F is noisy" in jax.jit(lambda x0: jaxqn.solve(f, x0, atol=1e-9))(START).message


ROOTLESS = {
    "a gap": lambda v: np.array([v[0] - v[1], v[0] ** 2 + 1e-2]),
    "a fading term": lambda v: np.array([v[0] - 1, np.exp(-v[1])]),
    "a contradiction": lambda v: v[0] + v[1] - np.array([1, 1.01]),
    "a jump": lambda v: np.array([v[0] - v[1], v[1] + np.where(v[1] > 0, 0.05, -0.05)]),
    "a wave": lambda v: np.array([v[0] - 1, np.cos(1e6 * v[1]) + 1.01]),
}


@slow
@pytest.mark.parametrize("case", ROOTLESS)
@pytest.mark.parametrize("size", [1e-8, 1e-4])
def test_noise_makes_no_root_where_there_is_none(case, size):
    random = np.random.default_rng(1)
    for seed in range(20):
        for options in ({"noise": size}, {}):
            box = noisy(ROOTLESS[case], size, seed)
            assert not quiet(jaxqn.solve, box, random.normal(size=2), **options).success


@slow
def test_noise_in_the_structure_of_f_and_in_a_batch():
    def f(x, a):
        wobble = jnp.sin(1e12 * (x["u"] + 2 * x["v"]))
        return {
            "rough": 1e3 * (x["u"] ** 2 + x["v"] - a + 1e-4 * wobble),
            "exact": x["v"] ** 3 - x["u"],
        }

    def solve(a):
        noise = {"rough": 0.1, "exact": 0}
        return jaxqn.solve(f, {"u": 1.0, "v": 1.0}, a, noise=noise, jacobian="finite-difference")

    sols = jax.vmap(solve)(np.linspace(1, 5, 56))
    assert sols.success.mean() > 0.95
    assert np.abs(sols.residual["rough"][sols.success]).max() < 0.5
    assert np.abs(sols.residual["exact"][sols.success]).max() < 1e-4


@slow
def test_noise_that_shrinks_with_f_is_measured_at_the_root():
    random = np.random.default_rng(0)
    box = RECORDER.use(lambda x: rosenbrock(x) * (1 + 1e-4 * random.normal(size=2)))
    for _ in range(10):
        sol = quiet(jaxqn.solve, box, START)
        assert np.abs(sol.x - 1).max() < (6e-6 if sol.success else 1e-3)


@slow
@pytest.mark.parametrize("size", [1e-8, 1e-6, 1e-4])
def test_smooth_systems(size):
    cases = list(_expensive.simulators(12, sizes=(3, 6)))
    for options in ({"noise": size}, {"atol": 100 * size}):
        assert np.isfinite([_expensive.by_jaxqn(c, size, **options) for c in cases]).mean() >= 0.9


@slow_except("1e-06-False")
@pytest.mark.parametrize("is_given", [False, True])
@pytest.mark.parametrize("size", [1e-9, 1e-6, 1e-4])
def test_a_noisy_fit_has_its_minimum_and_error_bars(size, is_given):
    exact = jaxqn.least_squares(RECORDER.use(decay), np.ones(3))
    for seed in range(10):
        box, noise = noisy(decay, size, seed), size if is_given else None
        fit = jaxqn.least_squares(box, np.ones(3), noise=noise)
        assert fit.success and fit.num_evals == len(RECORDER.points)
        assert np.all(np.abs(fit.x - exact.x) < exact.stderr / 2)
        np.testing.assert_allclose(fit.stderr, exact.stderr, rtol=0.1)


@slow
def test_a_fit_that_noise_defeats_says_so():
    fit = quiet(jaxqn.least_squares, noisy(decay, 1e-3), np.ones(3), atol=1e-6)
    assert "F is noisy: errors of about 0.001" in fit.message


@pytest.mark.parametrize("noise", [-1, np.inf, np.ones(3), {"a": 1}])
def test_bad_noise_names_its_cause(noise):
    with pytest.raises((TypeError, ValueError), match="noise"):
        jaxqn.solve(RECORDER.use(rosenbrock), START, noise=noise)
