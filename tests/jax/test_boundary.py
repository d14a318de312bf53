"""A solve sees what a call of f would give, and a derivative sees the present rules."""

import functools
import gc
import os
import subprocess
import sys
import weakref
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pandas as pd
import pytest
from jax.experimental.ode import odeint
from support import QUICK, compilations, cube, doubled_thrice, slow, slow_except

import jaxqn
from jaxqn._jax import caches


def root(f, *args, x0=1.0):
    return jaxqn.solve(f, x0, args, **QUICK).x


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def scaled_back(scale, a):
    return a


scaled_back.defvjp(lambda scale, a: (a, None), lambda scale, _, weight: (scale * weight,))


def with_slope(slope):
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return identity


@slow_except("eager")
@pytest.mark.parametrize("wrap", [lambda g: g, jax.jit, jax.vmap], ids=["eager", "jit", "vmap"])
def test_equal_programs_keep_their_own_derivative_rules(wrap):
    a = jnp.full(2, 2.0) if wrap is jax.vmap else 2.0
    for s in (1.0, -3.0):
        by_a = wrap(jax.grad(lambda a, s=s: root(lambda x: x - scaled_back(s, a))))
        by_x = wrap(jax.grad(lambda a, s=s: root(lambda x: with_slope(s)(x) - a)))
        np.testing.assert_allclose([by_a(a), 1 / by_x(a)], s)


def random_case(seed):
    """Few forms with few constants, so that different cases look alike."""
    random = np.random.default_rng(seed)
    slope, power = random.choice([0.5, 2.0]), int(random.integers(1, 3))
    table, form = random.choice([1.0, 2.0], 2), random.integers(3)
    inner = [
        lambda x: with_slope(slope)(x) * table,
        lambda x: jax.jit(lambda y: y * table)(scaled_back(float(slope), x)),
        lambda x: jax.lax.fori_loop(0, 2, lambda _, y: y * float(slope), x),
    ][form]

    def value(a):
        options = QUICK | {"jacobian": "autodiff", "atol": 1e-11}
        sol = jaxqn.solve(lambda x, a, k: inner(x) - a**k, jnp.ones(2), (a, power), **options)
        return sol.x.sum(), sol.num_evals

    return jax.value_and_grad(value, has_aux=True)


@slow
def test_a_cached_solve_and_its_gradient_are_those_of_a_fresh_one():
    seeds = range(8)
    cached = [random_case(seed)(1.5) for seed in seeds]
    for seed in seeds[::-2]:
        jax.clear_caches()
        assert random_case(seed)(1.5) == cached[seed]
    assert len({float(slope) for _, slope in cached}) > 4


def test_methods_that_share_a_name_or_a_wrapper_are_not_confused():
    def plain(method):
        return lambda self, x: method(self, x)

    class Base:
        def f(self, x, a=2.0):
            return x - a

    class Model(Base):
        f = plain(lambda self, x: x - 3)
        g = plain(lambda self, x: x - 4)
        h = functools.partialmethod(Base.f, a=5.0)

    model = Model()
    for solve in (root, lambda f: jax.jit(lambda: root(f))()):
        methods = super(Model, model).f, model.f, model.g, model.h
        assert [solve(jaxqn.blackbox(method)) for method in methods] == pytest.approx([2, 3, 4, 5])


@slow
@pytest.mark.parametrize("x64", [False, True])
def test_numbers_in_args_keep_their_meaning(x64):
    def in_loop(x, a):
        return jax.lax.fori_loop(0, 1, lambda _, y: y - a * 1e30 * 1e20, x)

    cases = [
        (lambda x, n: x - n**3 / 1e9, 2000, 8),
        (lambda x, n: x - n**3 / 1e9, np.int64(2000), 8),
        (lambda x, n: x - (n**3 / 1e9).sum(), np.array([1000, 2000]), 9),
        (lambda x, n: x - 10**-n, 2, 0.01),
        (lambda x, n: x - 2**70 / n, 2**69, 2),
        (lambda x, a: x - ((a + 3) - a), 1e10, 3),
        (lambda x, a: x - (a if a > 0 else 2), -1.0, 2),
        (in_loop, 2e-50, 2),
        (lambda x, n: x - n.astype(float), 4, 4),
        (jaxqn.blackbox(lambda x, a: x - ((a + 3) - a)), 1e10, 3),
    ]
    with jax.enable_x64(x64):
        for f, a, expected in cases:
            assert root(f, a) == pytest.approx(expected, abs=2e-6)
        f, a, expected = cases[-1]
        assert jax.jit(lambda: root(f, a))() == pytest.approx(expected)


def test_pandas_objects_in_args():
    series, frame = pd.Series([2.0, 3.0]), pd.DataFrame({"a": [1.0, 0.0], "b": [0.0, 2.0]})
    x0 = np.ones(2)
    np.testing.assert_allclose(root(lambda x, s: x - s, series, x0=x0), [2, 3])
    np.testing.assert_allclose(root(lambda x, m: m @ x - 2, frame, x0=x0), [2, 1], atol=1e-6)
    np.testing.assert_allclose(root(lambda x, m: x - m["b"].to_numpy(), frame, x0=x0), [0, 2])
    batch = jaxqn.solve_batch(lambda x, a: x - a, x0, series, **QUICK)
    np.testing.assert_allclose(batch.x, [2, 3])


@slow
@pytest.mark.parametrize("linear_solver", ["dense", "matrix-free"])
@pytest.mark.parametrize(
    "one_mode, both",
    [(doubled_thrice, lambda x: 8 * x), (cube, lambda x: x**3)],
    ids=["loop", "vjp"],
)
def test_an_f_with_either_mode_has_both(one_mode, both, linear_solver):
    def outputs(g, a):
        def f(x):
            return g(x * a[0]) + jnp.array([x[1], 0]) - g(a[1:]), (g(x).sum(), 1)

        sol = jaxqn.solve(f, jnp.ones(2), has_aux=True, linear_solver=linear_solver, **settings)
        return jnp.append(sol.x, sol.aux[0])

    settings = {"strategy": jaxqn.LiFukushima(), "atol": 1e-12}
    a = jnp.array([1.5, 2.0, 1.2])
    expected = jax.jacfwd(functools.partial(outputs, both))(a)
    assert np.abs(expected).sum() > 1
    ours = functools.partial(outputs, one_mode)
    for derivative in (jax.jacfwd(ours), jax.jit(jax.jacrev(ours))):
        np.testing.assert_allclose(derivative(a), expected, rtol=1e-8, atol=1e-11)


def test_second_derivatives_of_an_f_with_one_mode():
    def cube_root(a):
        return jaxqn.solve(lambda x: cube(x) - a, 1.9, **QUICK).x

    def square(a):
        return root(lambda x: x - doubled_thrice(a) ** 2)

    assert jax.hessian(cube_root)(8.0) == pytest.approx(-1 / 144, rel=1e-5)
    assert jax.jacfwd(jax.jacfwd(square))(0.25) == pytest.approx(128)


def by_diffrax(x):
    term = diffrax.ODETerm(lambda t, y, args: -y)
    return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.5, x).ys[0] - 1


def by_odeint(x):
    return odeint(lambda y, t: -y, x, np.array([0.0, 1.0]))[1] - 1


def by_optimistix(x):
    return optx.root_find(lambda y, a: 2 * y - a, optx.Newton(1e-9, 1e-9), 1.0, x).value - 1


@pytest.mark.parametrize(
    "f, expected", [(jax.jit(by_diffrax), 4), (by_odeint, np.e), (jax.jit(by_optimistix), 2)]
)
def test_an_unchanged_f_with_a_solver_inside_compiles_once(f, expected):
    root(f)
    with compilations() as compiled:
        assert root(f, x0=2.0) == pytest.approx(expected, rel=1e-5)
    assert not compiled


def test_old_programs_are_let_go(monkeypatch):
    class Marker:
        pass

    monkeypatch.setattr(caches, "_KEPT_PROGRAMS", 2)
    double, markers = caches.bounded_jit(lambda marker, x: 2 * x, static=1), []
    for marker in (Marker() for _ in range(4)):
        assert double(marker, 1.0) == 2
        markers.append(weakref.ref(marker))
    gc.collect()
    assert [marker() is None for marker in markers] == [True, True, False, False]


@slow
def test_with_the_coming_form_of_custom_rules():
    code = (
        "import test_boundary as t, test_blackbox as b, jax, jax.numpy as jnp, jaxqn\n"
        "jax.config.update('jax_enable_x64', True)\n"
        "t.test_equal_programs_keep_their_own_derivative_rules(lambda g: g)\n"
        "b.test_an_exception_reaches_the_caller_through_a_wrapper_and_vmap()\n"
        "def solve(): return t.root(lambda x: jax.nn.relu(t.scaled_back(1.0, x)) - 2)\n"
        "solve()\n"
        "with t.compilations() as compiled: assert float(solve()) == 2\n"
        "assert not compiled\n"
    )
    env = os.environ | {"JAX_CUSTOM_JVP3": "1", "JAX_CUSTOM_VJP3": "1"}
    env["PYTHONPATH"] = os.pathsep.join([*sys.path, str(Path(__file__).parents[1] / "frontend")])
    run = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-3000:]


def test_debug_nans_with_a_trace():
    def solve(x0):
        return jaxqn.solve(lambda x: x**2 - 2, x0, trace=True, **QUICK)

    with jax.debug_nans(True):
        for sol in (solve(1.0), jax.jit(solve)(1.0)):
            assert sol.success and sol.trace.residual_norm[-1] == -1


def test_a_transfer_guard():
    x0, a = jnp.ones(2), jnp.full(2, 2.0)
    with jax.transfer_guard("disallow"):
        sol = jaxqn.solve(lambda x, a: x**2 - a, x0, a, **QUICK)
        state = jaxqn.step(jnp.subtract, jaxqn.init(jnp.subtract, x0, a, **QUICK), a, **QUICK)
        flags, message = (sol.success, state.done), sol.message
    assert all(flags) and "found" in message


def test_without_jit_f_sees_values():
    seen = []

    def f(x, a):
        seen.append(float(x))
        return (x**2 - a if x > 0 else x), {"twice": 2 * x}

    with jax.disable_jit():
        sol = jaxqn.solve(f, 1.0, 2.0, has_aux=True)
        slope = jax.grad(lambda a: root(lambda x: x - 3 * a))(2.0)
    assert len(seen) == sol.num_evals and sol.aux["twice"] == pytest.approx(2 * 2**0.5)
    assert slope == pytest.approx(3)
