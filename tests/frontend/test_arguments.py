"""f is traced in every call, and gets the user's own objects."""

import collections
import enum
import gc
import itertools
import warnings
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import QUICK, compilations, slow

import jaxqn


def root(f, *args, x0=1.0, **options):
    return jaxqn.solve(f, x0, args, **QUICK | options).x


def test_a_function_that_looks_the_same_is_traced_again():
    class Two(eqx.Module):
        def __call__(self, x):
            return x - 2

    class Seven(eqx.Module):
        def __call__(self, x):
            return x - 7

    assert [root(lambda x, model=model: model()(x)) for model in (Two, Seven)] == [2, 7]


def line(x, p):
    slope, offset = p.values()
    return slope * x - offset


@slow
@pytest.mark.parametrize("wrap", [lambda f: f, jaxqn.blackbox], ids=["traced", "blackbox"])
def test_keys_in_args_keep_their_order(wrap):
    f = wrap(line)
    for p in ({"slope": 2.0, "offset": 6.0}, collections.defaultdict(int, z=np.array(2.0), a=6)):
        assert root(f, p) == pytest.approx(3)
    assert jax.jit(lambda b: root(f, {"slope": 2.0, "offset": b}))(6.0) == pytest.approx(3)
    lanes = {"slope": np.array([2.0, 1.0]), "offset": np.array([6.0, 4.0])}
    np.testing.assert_allclose(jaxqn.solve_batch(f, np.ones(2), lanes, **QUICK).x, [3, 4])


def gas(x):
    temperature, pressure = x["gas"].values()
    return {"heat": temperature - 300, "force": pressure - 2}, {"z": temperature, "a": pressure}


def assert_in_order(x):
    assert list(x["gas"]) == ["T", "P"]
    np.testing.assert_allclose(np.ravel(list(x["gas"].values())), [300, 2])


@slow
def test_keys_in_x_keep_their_order_in_f_and_in_every_result():
    x0, options = {"gas": {"T": 250.0, "P": 1.0}}, QUICK | {"has_aux": True}
    sol = jaxqn.solve(gas, x0, **options)
    batch = jaxqn.solve_batch(gas, {"gas": {"T": np.full(1, 250), "P": np.ones(1)}}, **options)
    assert list(sol.residual) == list(batch.residual) == ["heat", "force"]
    assert list(sol.aux) == list(batch.aux) == ["z", "a"]
    stepped, told = jaxqn.init(gas, x0, **options), jaxqn.begin(x0, **QUICK)
    while not (stepped.done and told.done):
        stepped = jaxqn.step(gas, jax.tree.map(jnp.asarray, stepped), **options)
        told = jaxqn.tell(told, gas(jaxqn.ask(told))[0])
    box = jaxqn.blackbox(lambda x: gas(x)[0])
    for x in (sol.x, batch.x, stepped.x, told.x, jaxqn.ask(told), root(box, x0=x0)):
        assert_in_order(x)
    assert jax.jit(lambda: root(box, x0=x0)["gas"]["T"])() == pytest.approx(300)


def test_objects_arrive_as_they_are():
    Key = enum.Enum("Key", "B A")
    given = np.ma.array([1.0, 2.0, -999.0], mask=[0, 0, 1]), [], {Key.B: 1, Key.A: 2}, np.ones(2)

    def f(x, *args):
        assert all(a is b for a, b in zip(args, given, strict=True))
        return x - args[0].mean()

    box = jaxqn.blackbox(f)
    for function in (f, box, lambda x, *args: box(x, *args)):
        assert root(function, *given) == pytest.approx(1.5)
    mean = jaxqn.blackbox(lambda x, a: x - a.mean())
    assert jax.jit(lambda: root(mean, given[0]))() == pytest.approx(1.5)
    assert jaxqn.solve_batch(mean, np.ones(1), given[0][None], **QUICK).x == pytest.approx(1.5)


def test_numpy_keeps_its_meaning():
    def f(x, a):
        b = a.copy()
        b.sort()
        return x - b[0]

    assert root(f, np.array([3.0, 1.0, 2.0])) == 1


def test_arrays_are_converted_only_for_an_f_that_needs_it():
    def f(x, a, count):
        return sum(x - a.at[0].set(5.0)[k] for k in range(count))

    assert root(f, np.array([3.0, 1.0]), 2) == pytest.approx(3)
    with pytest.raises(ValueError, match="masked"):
        root(lambda x, a: x - a, np.ma.array([1.0], mask=[1]), x0=np.ones(1))


def test_a_jacobian_and_a_preconditioner_follow_the_same_rule():
    d, x0 = np.array([2.0, 4.0]), np.ones(2)
    sol = jaxqn.solve(
        lambda x, d: d * x - 1, x0, d, **QUICK | {"jacobian": lambda x, d: np.diag(d)}
    )
    assert sol.success and sol.num_steps == 1

    def f(x):
        return {"v": 2 * x["v"] - 1, "u": 4 * x["u"] - 1}

    def inverse(r):
        return dict(zip(r, (a / k for a, k in zip(r.values(), d, strict=True)), strict=True))

    assert jaxqn.solve(f, {"v": 1.0, "u": 1.0}, preconditioner=inverse, **QUICK).num_steps == 1


def test_no_cache_keeps_what_f_closes_over():
    def solve(k):
        matrix = jnp.eye(3) * k
        root(lambda x: matrix @ jax.nn.relu(x) - 1, x0=np.ones(3))
        return weakref.ref(matrix)

    references = [solve(k) for k in (1.0, 1.5, 2.0)]
    gc.collect()
    assert [reference() for reference in references] == [None] * 3


def test_a_new_float_in_a_loop_compiles_nothing():
    def f(x, p):
        return jax.lax.fori_loop(0, 2, lambda _, y: y - p["shift"], x)

    root(f, {"shift": 1.0})
    with compilations() as compiled:
        assert root(f, {"shift": 2.0}) == pytest.approx(4)
    assert not compiled


@slow
def test_an_f_that_keeps_compiling_gets_one_warning_with_its_remedy():
    drift = itertools.count()

    def shoot(x):
        share = 0.5 + 1e-12 * next(drift)
        return jax.lax.fori_loop(0, 2, lambda _, y: share * y, x) - 1

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert [root(shoot) for _ in range(4)] == pytest.approx([4] * 4)
    (warning,) = (w for w in caught if "keeps compiling" in str(w.message))
    assert "jax.jit" in str(warning.message) and warning.filename == __file__
    jitted = jax.jit(shoot)
    root(jitted)
    with compilations() as compiled:
        assert root(jitted, x0=2.0) == pytest.approx(4)
    assert not compiled
