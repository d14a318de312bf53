"""`begin` with workers, and for a fit."""

import dataclasses
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from simulators import T, Y, decay, smooth
from support import slow, slow_except

import jaxqn
from jaxqn import ask, begin, tell
from jaxqn.benchmarks import _expensive

START = np.ones(3)
KINDS = {
    "root": (smooth, {"workers": 4}),
    "fit": (decay, {"least_squares": True}),
    "both": (decay, {"workers": 4, "least_squares": True}),
}


def finish(f, state, has_workers=True, between=lambda state: state):
    """Return the last state, and the points of each round."""
    rounds = []
    while not state.done:
        points = np.array(ask(state))
        rounds.append(np.atleast_2d(points))
        state = between(tell(state, np.array([*map(f, points)]) if has_workers else f(points)))
    return state, rounds


@pytest.mark.parametrize("kind", KINDS)
def test_the_points_are_those_of_a_black_box(kind):
    (f, options), seen = KINDS[kind], []
    state, rounds = finish(f, begin(START, **options), "workers" in options)
    run = jaxqn.least_squares if f is decay else jaxqn.solve
    box = jaxqn.blackbox(lambda x: seen.append(x) or f(x), workers=options.get("workers", 1))
    result = run(box, START)
    assert state.success and state.num_evals == result.num_evals == sum(map(len, rounds))
    np.testing.assert_allclose(np.sort(np.vstack(rounds), 0), np.sort(seen, 0), rtol=1e-6)
    np.testing.assert_array_equal(np.ravel(ask(state)), state.x)
    if "workers" in options:
        assert max(map(len, rounds)) == 4 and len(rounds) <= 10
    if f is decay:
        np.testing.assert_allclose([state.cost, *state.stderr], [result.cost, *result.stderr], 1e-5)


@slow_except("both")
@pytest.mark.parametrize("kind", KINDS)
def test_a_state_can_be_saved_after_any_tell(kind):
    f, options = KINDS[kind]

    def by_leaves(state):
        return jaxqn.restore(begin(START, **options), jax.device_get(jax.tree.leaves(state)))

    _, expected = finish(f, begin(START, **options), "workers" in options)
    for save in (by_leaves, lambda state: pickle.loads(pickle.dumps(state))):
        state, rounds = finish(f, save(begin(START, **options)), "workers" in options, save)
        assert state.success and np.array_equal(np.vstack(rounds), np.vstack(expected))


@slow
@pytest.mark.parametrize("kind", ["root", "both"])
def test_another_release_asks_for_the_same_points_and_goes_on(kind):
    f, options = KINDS[kind]
    state = begin(START, **options)
    for _ in range(3):
        state = tell(state, [f(x) for x in np.array(ask(state))])
    foreign = dataclasses.replace(state, _private=state._private.replace(writer=jnp.int32(7)))
    leaves = jax.device_get(jax.tree.leaves(foreign))
    for opened in (
        jaxqn.restore(begin(START, **options), leaves),
        pickle.loads(pickle.dumps(foreign)),
    ):
        np.testing.assert_array_equal(ask(opened), ask(state))
        end, rounds = finish(f, opened)
        assert end.success and end.num_evals == state.num_evals + sum(map(len, rounds))
        np.testing.assert_allclose(end.x, finish(f, state)[0].x, rtol=1e-4)


@slow
def test_another_process_resumes_without_repeating_an_evaluation(tmp_path):
    state = begin(START, workers=4, least_squares=True)
    for _ in range(3):
        state = tell(state, [decay(x) for x in np.array(ask(state))])
    (tmp_path / "state").write_bytes(pickle.dumps(state))
    script = f"""
import pickle, sys, jax, jaxqn, numpy as np
jax.config.update("jax_enable_x64", True)
sys.path = {sys.path!r}
from simulators import decay
state, calls = pickle.load(open({str(tmp_path / "state")!r}, "rb")), 0
while not state.done:
    points = np.array(jaxqn.ask(state))
    state, calls = jaxqn.tell(state, [decay(x) for x in points]), calls + len(points)
print(int(state.status), calls)
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    assert printed.split() == [b"0", b"%d" % sum(map(len, finish(decay, state)[1]))]


@pytest.mark.parametrize("kind", ["root", "both"])
def test_a_tell_of_the_wrong_shape_leaves_the_state_usable(kind):
    f, options = KINDS[kind]
    state = begin(START, **options)
    state = tell(state, [f(x) for x in np.array(ask(state))])
    values = np.array([f(x) for x in np.array(ask(state))])
    for wrong in (values[1:], values[:, 1:], [*values, values[0]], 1.0):
        with pytest.raises(ValueError, match="leading axis|entries for"):
            tell(state, wrong)
    assert finish(f, tell(state, [np.nan, *values[1:]]))[0].success


@slow
def test_a_fit_with_names_options_aux_and_a_jacobian():
    def f(p):
        return {"late": misfit(p)[10:], "early": misfit(p)[:10]}

    def misfit(p):
        return p["size"] * jnp.exp(-p["rate"] * T) + p["base"] - Y

    start = {"size": 1.0, "rate": 1.0, "base": 0.4}
    options = {"fixed": {"base": True}, "loss": "soft_l1", "absolute_sigma": True, "trace": True}
    expected = jaxqn.least_squares(f, start, **options)
    for more in ({}, {"jacobian": jax.jacfwd(f)}, {"noise": 1e-12}):
        state = begin(start, least_squares=True, **options, **more)
        assert "RUNNING" in repr(state) and isinstance(state, jaxqn.State)
        while not state.done:
            p = ask(state)
            state = tell(state, f(p), aux=2 * p["rate"])
        assert list(state.stderr) == list(start) and list(state.residual) == ["late", "early"]
        assert state.aux == 2 * state.x["rate"] and "±" in repr(state)
        np.testing.assert_allclose(state.covariance("given"), expected.covariance("given"), 1e-3)
    assert tell(state, f(start), aux=0.0).x == state.x
    with pytest.raises(TypeError, match="Unknown option 'strategy'"):
        begin(start, least_squares=True, strategy=jaxqn.Auto())


@slow
def test_workers_in_a_traced_loop():
    def solve(load):
        def f(x):
            return 2 * jnp.roll(x, 1) + jnp.sin(x) - load * jnp.arange(3)

        def advance(state):
            return tell(state, jax.vmap(f)(ask(state)))

        return jax.lax.while_loop(lambda state: ~state.done, advance, begin(START, workers=4))

    states = jax.jit(jax.vmap(solve))(np.array([1.0, 2.0]))
    assert states.success.all() and ask(states).shape == (2, 4, 3)
    np.testing.assert_allclose(smooth(np.array(states.x[1]), 2), 0, atol=1e-11)


@slow
def test_rounds_against_the_evaluations_of_minpack():
    cases = list(_expensive.simulators(11, sizes=(3, 6)))
    ours = [_expensive.rounds_by_jaxqn(c, len(c.x0) + 1, atol=1e-8) for c in cases]
    theirs = [_expensive.by_hybr(case) for case in cases]
    assert (
        np.isfinite(ours).all()
        and _expensive.ratio_of_calls(np.array(ours), np.array(theirs)) < 0.5
    )
