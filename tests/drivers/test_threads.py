"""`solve_batch` on several cores."""

import threading
import time

import jax
import numpy as np
import pytest
from support import QUICK, compilations, quiet, shifted_tridiagonal, slow, slow_except

import jaxqn
from jaxqn._drivers import threads


@pytest.fixture
def workers(monkeypatch):
    """Collect the threads that solve pieces."""
    seen, run = set(), threads.in_threads

    def watched(function, *rest):
        return run(lambda item: seen.add(threading.get_ident()) or function(item), *rest)

    monkeypatch.setattr(threads, "in_threads", watched)
    monkeypatch.setattr(threads, "_ENTRIES", 300)
    return seen


@slow
def test_any_number_of_threads_gives_the_same_results(workers, capsys):
    offsets = np.where(np.arange(1003) % 97 == 0, -10, np.linspace(-0.3, 0.3, 1003))

    def solve(offsets, **options):
        options |= {"in_axes": (None, 0), "atol": 1e-10}
        return quiet(jaxqn.solve_batch, shifted_tridiagonal, -np.ones(3), offsets, **options)

    one = solve(offsets, threads=1)
    assert workers == {threading.get_ident()}
    with compilations() as compiled:
        three = solve(offsets, threads=3, progress=True)
    assert len(workers) > 2 and not compiled and "1003/1003" in capsys.readouterr().err
    for a, b in zip(*map(jax.tree.leaves, (one, three)), strict=True):
        np.testing.assert_array_equal(a, b)
    np.testing.assert_array_equal(one.success, offsets > -1)
    residuals = jax.vmap(shifted_tridiagonal)(one.x, offsets)
    np.testing.assert_allclose(one.residual, residuals, atol=1e-12)


def test_a_gradient_outside_jit_uses_them_too(workers):
    def total(a):
        return jaxqn.solve_batch(lambda x, a: x - 3 * a, a, a, threads=2, **QUICK).x.sum()

    np.testing.assert_allclose(jax.grad(total)(np.linspace(1, 2, 700)), 3)
    assert workers - {threading.get_ident()}


@slow_except("KeyError-False")
@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
def test_a_blackbox_gets_threads_only_on_request_and_an_error_stops_them(wrapped, error):
    busy, overlaps, seen = threading.Lock(), [], set()

    def f(x, a):
        if busy.acquire(blocking=False):
            time.sleep(1e-3 * (a < 20))
            busy.release()
        else:
            overlaps.append(a)
        seen.add(float(a))
        if a < 0:
            raise error("stop")
        return x - a

    box = jaxqn.blackbox(f)

    def solve(a, **options):
        function = (lambda x, a: 2 * box(x, a)) if wrapped else box
        return jaxqn.solve_batch(function, np.ones(len(a)), a, **QUICK, **options)

    a = np.arange(2.0, 402)
    np.testing.assert_allclose(solve(a).x, a)
    assert not overlaps
    np.testing.assert_allclose(solve(a, threads=3).x, a)
    assert overlaps
    seen.clear()
    with pytest.raises(error, match="stop"):
        solve(np.where(a == 4, -1, a), threads=3)
    assert len(seen) < 300


@slow
def test_a_key_may_be_part_of_aux(workers):
    def f(x):
        return x - 1, jax.random.key(3)

    sol = jaxqn.solve_batch(f, np.zeros(1000), has_aux=True, **QUICK)
    assert sol.success.all() and np.all(sol.aux == jax.random.key(3))
