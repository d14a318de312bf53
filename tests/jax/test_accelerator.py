"""The program for an accelerator, run on a CPU: its answers, and its waits for the host."""

import collections
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core
from support import bratu, quiet, shifted_tridiagonal, slow, slow_except

import jaxqn
from jaxqn._jax.xla.platforms import shaped_for_cpu
from jaxqn.benchmarks._device_checks import CHECKS


@slow
@pytest.mark.parametrize("name", CHECKS)
def test_every_public_function_gives_the_answers_of_the_program_for_a_cpu(name):
    loads = np.linspace(0.55, 1.55, 16, dtype=np.float32)
    with jax.enable_x64(False):
        expected = CHECKS[name](jnp.asarray(loads))[1]
        with shaped_for_cpu(False):
            success, found = CHECKS[name](jnp.asarray(loads))
    assert np.all(success)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-4 * np.abs(b).max())


CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}


def interpret(jaxpr, inputs, counts):
    """Evaluate a jaxpr with Python's control flow. Count loop tests, passes and operations."""
    consts, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(atoms):
        return [a.val if isinstance(a, core.Literal) else values[a] for a in atoms]

    for step in jaxpr.eqns:
        name, params, operands = step.primitive.name, step.params, read(step.invars)
        counts[name] += 1
        if name == "while":
            i, k = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            results = operands[k:]
            while np.any(
                goes_on := interpret(params["cond_jaxpr"], operands[:i] + results, counts)
            ):
                counts["while"] += 1
                new = interpret(params["body_jaxpr"], operands[i:k] + results, counts)
                results = [
                    np.where(goes_on[0].T, np.transpose(a), np.transpose(b)).T
                    for a, b in zip(new, results, strict=True)
                ]
        elif name == "cond":
            results = interpret(params["branches"][operands[0]], operands[1:], counts)
        elif name in CALLS:
            results = interpret(params[CALLS[name]], operands, counts)
        else:
            counts["passes"] += params.get("length", 0)
            assert name != "scan" or "while[" not in str(step)
            results = step.primitive.bind(*operands, **step.primitive.get_bind_params(params))
            results = results if step.primitive.multiple_results else [results]
        values.update(zip(step.outvars, results, strict=True))
    return read(jaxpr.outvars)


def counted(solve, *inputs):
    """Return the most evaluations of any system, and the counts of `interpret`."""
    counts = collections.Counter()
    with shaped_for_cpu(False):
        program = jax.make_jaxpr(lambda *a: ((sol := solve(*a)).success, sol.num_evals))(*inputs)
        success, evaluations = interpret(program, inputs, counts)
    assert np.all(success)
    return np.max(evaluations), counts


@slow_except("3")
@pytest.mark.parametrize("n", [3, 64, 2000])
def test_an_easy_batch_waits_for_the_host_about_once_for_each_evaluation(n):
    def solve(a):
        return jaxqn.solve(lambda x: 2 * x + jnp.sin(jnp.roll(x, 1)) / 2 - a, jnp.ones(n))

    evaluations, counts = counted(jax.vmap(solve), np.linspace(1, 2, 5 * n).reshape(5, n))
    assert counts["while"] <= evaluations + 20


@slow
def test_gmres_does_not_wait_for_each_vector_of_its_basis():
    options = {"limited_memory": True, "strategy": jaxqn.TrustRegion()}
    evaluations, counts = counted(lambda a: jaxqn.solve(bratu, jnp.zeros(20), a, **options), 1.0)
    assert counts["while"] <= 2 * evaluations


@slow
def test_a_tridiagonal_system_is_not_solved_row_by_row():
    _, counts = counted(lambda a: jaxqn.solve(bratu, jnp.zeros(2000), a, sparsity=(1, 1)), 1.0)
    assert counts["lu"] > 0 and counts["while"] + counts["passes"] < 100


@pytest.mark.parametrize(
    "on_cpu, chosen, expected",
    [(False, None, "HIGHEST"), (False, "bfloat16", "DEFAULT"), (True, None, "None")],
)
def test_products_in_f_have_full_precision_unless_the_user_has_chosen(on_cpu, chosen, expected):
    weights = np.ones((7, 2), np.float32)

    def solve(a):
        return jaxqn.solve_scalar(lambda x: (weights @ jnp.stack([x, a])).sum(), a, atol=1e-3).x

    with shaped_for_cpu(on_cpu), jax.default_matmul_precision(chosen):
        program = str(jax.make_jaxpr(solve)(np.float32(1)))
    precisions = set(re.findall(r"precision=\(Precision\.(\w+)", program)) or {"None"}
    assert "dot_general" in program and precisions == {expected}


@slow
def test_a_solve_inside_f_leaves_nothing_of_the_cpu_in_a_program_for_cuda():
    def outer(a):
        def f(y):
            return y + jaxqn.solve(shifted_tridiagonal, -jnp.ones(2), y[0]).x - a

        return jaxqn.solve(f, jnp.zeros(2), strategy=jaxqn.Newton()).x

    traced = jax.jit(outer).trace(0.1)
    cpu, cuda = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda"))
    assert "xla_cpu" in cpu
    assert "xla_cpu" not in cuda and "optimization_barrier" not in cuda


@slow
def test_a_checkpoint_with_factors_from_a_cpu_resumes_on_an_accelerator():
    def go_on(state, calls):
        for _ in range(calls):
            state = jaxqn.tell(state, bratu(jaxqn.ask(state), 1.0))
        return state

    options = {"sparsity": (1, 1), "strategy": jaxqn.TrustRegion(), "atol": 1e-12}
    state = go_on(jaxqn.begin(np.zeros(40), **options), 5)
    assert state.num_jacobians == 1 and not state.done
    with shaped_for_cpu(False):
        resumed = jaxqn.restore(jaxqn.begin(np.zeros(40), **options), jax.tree.leaves(state))
        np.testing.assert_array_equal(jaxqn.ask(resumed), jaxqn.ask(state))
        assert go_on(resumed, 20).success


@slow
def test_a_warm_start_from_a_cpu_serves_on_an_accelerator():
    first = jaxqn.solve(bratu, jnp.zeros(40), 1.0, sparsity=(1, 1))
    stored = pickle.loads(pickle.dumps(first))
    with shaped_for_cpu(False):
        sol = quiet(jaxqn.solve, bratu, first.x, 1.1, sparsity=(1, 1), warm_start=stored)
    assert sol.success and np.abs(bratu(sol.x, 1.1)).max() < 1e-14
