"""`begin`, `ask` and `tell`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import RECORDER, compilations, freudenstein, quiet, slow, slow_except, tridiagonal

import jaxqn
from jaxqn import Status, ask, begin, tell

X0 = [0.5, -2.0]


def run(state, f, limit=10_000):
    """Return the state after at most `limit` values, and the points asked for."""
    points = []
    while not state.done and len(points) < limit:
        points.append(np.asarray(ask(state)))
        state = tell(state, f(points[-1]))
    return state, points


@slow_except("default")
@pytest.mark.parametrize(
    "f, x0, options",
    [
        (freudenstein, X0, {}),
        (freudenstein, X0, {"limited_memory": True}),
        (freudenstein, X0, {"strategy": jaxqn.TrustRegion(), "bounds": (-3, 9), "atol": 1e-9}),
        (tridiagonal, [-1.0, -1.0], {"strategy": jaxqn.LiFukushima(), "method": "interpolation"}),
    ],
    ids=["default", "limited", "trust region", "paper"],
)
def test_it_asks_for_the_points_of_a_blackbox_solve(f, x0, options):
    sol = quiet(jaxqn.solve, RECORDER.use(f), x0, **options)
    state, points = run(begin(x0, **options), f)
    # Two programs that are not one kernel each may round differently.
    rtol = 1e-10 if options.get("limited_memory") else 0
    np.testing.assert_allclose(points, RECORDER.points, rtol=rtol)
    for field in ("x", "residual", "status", "num_steps", "num_evals", "num_jacobians"):
        np.testing.assert_allclose(getattr(state, field), getattr(sol, field), rtol, rtol)
    np.testing.assert_array_equal(ask(state), state.x)
    for a, b in zip(*map(jax.tree.leaves, (state, tell(state, [1.0, 2.0]))), strict=True):
        np.testing.assert_array_equal(a, b)


@slow
def test_under_jit_and_vmap_with_pytrees_and_aux():
    def f(x, a):
        return [x["u"] ** 2 - a, x["z"] ** 2 + a], {"sum": x["u"].sum()}

    def solve(a, atol):
        state = begin({"u": jnp.ones(2), "z": 1 + 1j}, aux={"sum": 0.0}, atol=atol)
        return jax.lax.while_loop(lambda s: ~s.done, lambda s: tell(s, *f(ask(s), a)), state)

    states = jax.jit(jax.vmap(solve))(jnp.array([4.0, 9.0, jnp.nan]), jnp.array([1e-3, 1e-12, 1]))
    assert states.status.tolist() == [Status.SUCCESS, Status.SUCCESS, Status.NONFINITE_START]
    assert states.num_evals[2] == 1 < states.num_evals[0] < states.num_evals[1]
    np.testing.assert_allclose(abs(states.x["z"][:2]), [2, 3], rtol=1e-3)
    np.testing.assert_allclose(states.aux["sum"][:2], states.x["u"][:2].sum(axis=1))
    np.testing.assert_array_equal(ask(states)["u"], states.x["u"])
    with pytest.raises(ValueError, match="jax.vmap"):
        tell(states, np.ones((3, 3)))


@pytest.mark.parametrize("told", [0, 1, 5, 17, 30])
def test_a_checkpoint_resumes_at_any_point(told):
    whole, points = run(begin(X0), freudenstein)
    state, _ = run(begin(X0), freudenstein, told)
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(state)]
    with compilations() as compiled:
        for saved in (jaxqn.restore(begin(X0), leaves), pickle.loads(pickle.dumps(state))):
            resumed, rest = run(saved, freudenstein)
            np.testing.assert_array_equal(rest, points[told:])
            assert resumed.num_evals == whole.num_evals
    assert len(compiled) < 5


@pytest.mark.parametrize("failure", [np.nan, [np.nan, 1.0], [np.inf, np.inf]])
def test_failed_points_are_avoided(failure):
    def f(x):
        return failure if x[0] < 0 else [np.log(x[0]) + 3, x[1] - x[0]]

    state, points = run(begin([5.0, 1.0]), f)
    assert min(x[0] for x in points) < 0 and state.success
    np.testing.assert_allclose(state.x, np.exp(-3), rtol=1e-10)


@slow
def test_aux_needs_no_example_in_a_python_loop():
    state = begin(1.0, atol=1e-12)
    while not state.done:
        x = float(ask(state))
        state = tell(state, np.nan) if x > 1.9 else tell(state, x**2 - 3, {"twice": 2 * x})
    assert state.aux["twice"] == pytest.approx(2 * 3**0.5)
    with pytest.raises(ValueError, match="aux must be alike"):
        tell(state, 1.0, {"twice": np.ones(2)})


@slow
def test_a_state_is_a_warm_start_and_takes_a_jacobian_function():
    def f(x):
        return np.array([[2.0, 1.0], [-1.0, 3.0]]) @ x - 1

    def jacobian(x):
        return jnp.array([[2.0, 1.0], [-1.0, 3.0]])

    first, _ = run(begin(X0, jacobian=jacobian, atol=1e-9), f)
    second, _ = run(begin([7.0, 7.0], warm_start=first, atol=1e-9), f)
    assert (first.num_evals, first.num_jacobians, second.num_evals) == (2, 1, 2)


def test_mistakes_are_named_and_leave_the_state_usable():
    state, _ = run(begin(X0), freudenstein, 3)
    for residual, message in [
        ([1.0] * 3, "3 entries for 2"),
        (1.0, "1 entries"),
        ([1j, 0], "complex"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            tell(state, residual)
    with pytest.raises(TypeError, match="goes to tell"):
        jaxqn.step(freudenstein, state)
    with pytest.raises(TypeError, match="that begin or tell returns"):
        ask(jax.eval_shape(lambda: jaxqn.init(freudenstein, X0)))
    with pytest.raises(ValueError, match="no f to differentiate"):
        begin(X0, jacobian="autodiff")
    np.testing.assert_allclose(run(state, freudenstein)[0].x, [5, 4])


@slow
def test_a_first_aux_that_is_an_integer_does_not_truncate_the_others():
    state = begin(0.0, atol=1e-9)
    while not state.done:
        x = float(ask(state))
        state = tell(state, x - 3.7, aux=max(0, x - 2))
    assert state.aux == pytest.approx(1.7)


def halved(v):
    return v / 2


def slopes(x):
    return jnp.diag(2 * x)


def fading(k):
    return 0.5**k


@slow_except("jacobian")
@pytest.mark.parametrize(
    "options",
    [{"jacobian": slopes}, {"preconditioner": halved}, {"strategy": jaxqn.LiFukushima(eta=fading)}],
    ids=["jacobian", "preconditioner", "eta"],
)
def test_a_state_with_functions_can_be_pickled(options):
    def f(x):
        return x**2 - np.array([2, 3])

    state = run(begin([1.0, 1.0], atol=1e-9, **options), f, 3)[0]
    (end, points), (_, same) = run(pickle.loads(pickle.dumps(state)), f), run(state, f)
    assert end.success and np.array_equal(points, same)
