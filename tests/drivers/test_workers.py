"""`blackbox(f, workers=k)`: several evaluations at once."""

import concurrent.futures
import multiprocessing
import signal
import threading
import time

import jax
import numpy as np
import pytest
from simulators import decay, refuse, smooth
from support import quiet, slow

import jaxqn
from jaxqn import Status, blackbox

START = np.ones(3)


class Watched:
    """Records the points, and the most calls that ran at once. Calls finish in a random order."""

    def __init__(self, f, seed=0):
        self.f, self.points, self.running, self.most = f, [], 0, 0
        self.lock, self.random = threading.Lock(), np.random.default_rng(seed)

    def __call__(self, x, *args):
        with self.lock:
            self.points.append(x.tobytes())
            self.running += 1
            self.most, wait = max(self.most, self.running), self.random.uniform(0, 0.004)
        time.sleep(wait)
        with self.lock:
            self.running -= 1
        return self.f(x, *args)


def our_threads():
    return [thread for thread in threading.enumerate() if thread.name.startswith("jaxqn")]


@pytest.mark.parametrize("run, f", [(jaxqn.solve, smooth), (jaxqn.least_squares, decay)])
def test_the_result_does_not_depend_on_the_order_of_finishing(run, f):
    boxes = [Watched(f, seed) for seed in range(2)]
    first, second = (run(blackbox(box, workers=4), START) for box in boxes)
    assert first.success and first.x.tolist() == second.x.tolist()
    assert sorted(boxes[0].points) == sorted(boxes[1].points)
    assert len(boxes[0].points) == first.num_evals and boxes[0].most <= 4 and not our_threads()
    np.testing.assert_allclose(first.x, run(blackbox(f), START).x, rtol=1e-4)


def test_a_trial_and_its_differences_run_together():
    barrier, met = threading.Barrier(4, timeout=30), []

    def f(x):
        met.append(barrier.wait() if len(met) < 8 else None)
        return smooth(x)

    assert jaxqn.solve(blackbox(f, workers=4), START).success and len(met) > 8


def test_the_budget_holds_for_all_calls():
    for budget in range(1, 20):
        box = Watched(smooth)
        sol = quiet(jaxqn.solve, blackbox(box, workers=4), START, max_evals=budget)
        assert sol.num_evals == len(box.points) <= budget
        assert sol.status in (Status.MAX_EVALS, Status.SUCCESS)


@slow
def test_the_budget_of_a_fit_holds_for_all_calls():
    for budget in range(1, 40, 3):
        box = Watched(decay)
        fit = quiet(jaxqn.least_squares, blackbox(box, workers=4), START, max_evals=budget)
        assert fit.num_evals == len(box.points) <= budget


def test_an_exception_cancels_the_calls_that_wait():
    calls = []

    def f(x):
        calls.append(x)
        if len(calls) > 1:
            time.sleep(0.5)
        refuse(x)

    with concurrent.futures.ThreadPoolExecutor(1) as pool, pytest.raises(LookupError):
        jaxqn.solve(blackbox(f, workers=4, executor=pool), START)
    assert len(calls) <= 2
    with pytest.raises(LookupError, match="no licence"):
        jaxqn.solve(blackbox(refuse, workers=4), START)
    assert not our_threads()


def test_ctrl_c_leaves_no_thread_behind():
    def f(x):
        if np.array_equal(x, START):
            time.sleep(0.1)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.3)
        return smooth(x)

    # A process in the background begins by ignoring the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        jaxqn.solve(blackbox(f, workers=4), START)
    signal.signal(signal.SIGINT, before)
    assert not our_threads()


@slow
def test_a_process_pool():
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(2, context) as pool:
        check_executor(pool)


@slow
def test_a_dask_cluster():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **options) as cluster,
        Client(cluster) as client,
    ):
        check_executor(client.get_executor(pure=False))


def check_executor(executor):
    for run, f in ((jaxqn.solve, smooth), (jaxqn.least_squares, decay)):
        there, here = (run(blackbox(f, workers=4, executor=e), START) for e in (executor, None))
        assert there.success and there.x.tolist() == here.x.tolist()
    assert jaxqn.solve(blackbox(smooth, executor=executor), START).success
    with pytest.raises(LookupError, match="no licence"):
        jaxqn.solve(blackbox(refuse, workers=4, executor=executor), START)


@slow
def test_under_jit_and_vmap_with_aux():
    box = Watched(lambda x, load: (smooth(x, load), x.sum()))

    def solve(load):
        return jaxqn.solve(blackbox(box, aux=0.0, workers=4), START, load, has_aux=True)

    sols = jax.jit(jax.vmap(solve))(np.array([1.0, 2.0]))
    assert sols.success.all() and sols.num_evals.sum() == len(box.points) and box.most > 1
    np.testing.assert_allclose(sols.aux, sols.x.sum(axis=1))
    np.testing.assert_allclose(sols.x[1], solve(2.0).x)
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(lambda load: solve(load).x[0])(1.0)


@slow
def test_a_fit_under_jit_and_a_fixed_point():
    fit = jax.jit(lambda x0: jaxqn.least_squares(blackbox(decay, workers=3), x0))(START)
    np.testing.assert_allclose(fit.x, jaxqn.least_squares(blackbox(decay), START).x, rtol=1e-4)
    sol = jaxqn.fixed_point(blackbox(np.cos, workers=3), START)
    np.testing.assert_allclose(sol.x, np.cos(sol.x), rtol=1e-10)


@pytest.mark.parametrize("options", [{"workers": 0}, {"workers": 1.5}, {"executor": 4}])
def test_bad_input_names_its_cause(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        blackbox(smooth, **options)
