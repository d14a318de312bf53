"""What the compiled programs hold, and when a call compiles or traces again."""

import dataclasses
import functools
import re
import threading
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.xla_metadata import set_xla_metadata
from support import QUICK, compilations, shifted_tridiagonal, slow, slow_except

import jaxqn
from jaxqn._jax.xla.one_kernel import one_kernel
from jaxqn.benchmarks import _overheads, _speed, _workloads


@slow_except("40-*")
@pytest.mark.parametrize("n, lanes, copies", [(40, None, 2), (200, None, 3), (12, 5, 3), (8, 5, 4)])
def test_copies_of_f(n, lanes, copies):
    work = _workloads.network(layers=2, n=n)
    if lanes:
        work = dataclasses.replace(work, x0=jnp.zeros((lanes, n)), batched=True)
    assert 1 <= _overheads.copies_of_f(work, atol=None) <= copies


def loop_bodies(module):
    """Return, for each loop, the names of the operations inside it and in all that it calls."""
    functions = {op.attributes["sym_name"].value: op for op in module.body.operations}
    bodies = []

    @functools.cache
    def called(name):
        return inside(functions[name])

    def inside(operation):
        names = set()
        for op in (op for r in operation.regions for block in r.blocks for op in block.operations):
            name = op.operation.name.split(".")[1]
            inner = called(op.attributes["callee"].value) if name == "call" else inside(op)
            names |= {name} | inner
            bodies.extend([inner] * (name == "while"))
        return names

    called("main")
    return bodies


@slow_except("4-*")
@pytest.mark.parametrize(
    "n, batched", [(1, True), (4, False), (4, True), (64, True), (256, True), (2000, False)]
)
def test_a_step_of_the_first_stage_for_a_gpu_holds_no_loop_or_branch(n, batched):
    def solve(a):
        return jaxqn.solve(lambda x: jnp.sin(x) + 2 * x - a, jnp.ones(n, jnp.float32)).x

    a = jax.ShapeDtypeStruct((300, n) if batched else (n,), jnp.float32)
    function = jax.jit(jax.vmap(solve) if batched else solve)
    module = function.trace(a).lower(lowering_platforms=("cuda",)).compiler_ir()
    # The search's loop evaluates F and takes norms. That of the quick stage has F′ instead.
    marks = {"sine", "cosine" if n <= 8 else "sqrt"}
    searches = [body for body in loop_bodies(module) if marks <= body]
    assert min(len(body & {"while", "case", "if"}) for body in searches) == 0


@pytest.fixture
def scope_names():
    """Without full tracebacks, JAX 0.10 leaves the names of scopes out of a program."""
    jax.config.update("jax_include_full_tracebacks_in_locations", True)
    yield
    jax.config.update("jax_include_full_tracebacks_in_locations", False)


@slow
def test_only_a_few_fallbacks_hold_memory_at_once(scope_names):
    def total(offsets):
        x0 = -jnp.ones(1024, jnp.float32)
        return jax.vmap(lambda a: jaxqn.solve(shifted_tridiagonal, x0, a).x)(offsets).sum()

    # The program of the gradient holds the solve too.
    lowered = jax.jit(jax.value_and_grad(total)).lower(jnp.zeros((128, 1024), jnp.float32))
    compiled = lowered.compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 300e6
    assert 10 < _speed.kernels_per_step(compiled.as_text()) < 100
    assert not re.search(r"\[128,1024,1024\]", compiled.as_text())


def test_new_python_numbers_compile_nothing():
    def root(a):
        return jaxqn.solve(lambda x: x**2 - a, 1.5).x

    root(2.0)
    with compilations() as compiled:
        roots = [root(a) for a in (3.0, 2.0, 7, np.float64(0.25))]
    assert not compiled
    np.testing.assert_allclose(roots, np.sqrt([3, 2, 7, 0.25]))


TARGET = 2.0


def shifted(x):
    return x - TARGET


def test_whatever_f_reads_may_change_between_calls(monkeypatch):
    def root(f, *args):
        return pytest.approx(float(jaxqn.solve(f, 1.5, args).x))

    def calls_a_global(x):
        return shifted(x)

    assert root(calls_a_global) == root(calls_a_global) == 2
    monkeypatch.setitem(globals(), "TARGET", 3.0)
    assert root(calls_a_global) == 3
    monkeypatch.setitem(globals(), "shifted", lambda x: x - 4.0)
    assert root(calls_a_global) == 4

    class Box:
        value = 0.0

    def marked(x):
        return x - marked.value

    def default(x, a=0.0):
        return x - a

    cell, items, box, array = 0.0, [0.0], Box(), np.zeros(())
    cases = [(lambda x: x - cell,), (lambda x: x - items[0],), (lambda x: x - box.value,)]
    cases += [(lambda x: x - array,), (marked,), (default,), (lambda x, b: x - b.value, box)]
    for cell in (5.0, 6.0):
        items[0] = box.value = array[()] = marked.value = cell
        default.__defaults__ = (cell,)
        assert [root(*case) for case in cases] == [cell] * len(cases)


def test_an_array_that_changed_is_not_taken_for_an_equal_one():
    first, second = np.full(2, 2.0), np.full(2, 2.0)
    for array in (first, second):
        np.testing.assert_allclose(jaxqn.solve(lambda x, a=array: x - a, np.ones(2)).x, 2)
        first += 1


def test_a_blackbox_outside_jit_runs_on_the_callers_thread_and_compiles_nothing():
    def solves(shift):
        threads = set()
        box = jaxqn.blackbox(lambda x: threads.add(threading.get_ident()) or np.cos(x) + shift)
        batch = jaxqn.solve_batch(box, np.ones((2, 1)), atol=1e-9)
        wrapped = jaxqn.fixed_point(box, [1.0], atol=1e-9)
        np.testing.assert_allclose(np.cos(batch.x), -shift, atol=1e-9)
        assert wrapped.x == pytest.approx(np.cos(wrapped.x) + shift)
        assert threads == {threading.get_ident()}

    solves(0.1)
    with compilations() as compiled:
        solves(0.2)
    assert not compiled


def test_a_kernel_survives_operands_that_xla_finds_unused():
    def doubled(count, value, *ignored):
        state = jax.lax.while_loop(
            lambda s: s[0] < 3, lambda s: (s[0] + 1, 2 * s[1], s[2]), (count, value, ignored)
        )
        return state[1]

    def calls(x):
        return [
            one_kernel(doubled, x, x, x, x),
            one_kernel(doubled, x, x, x + 2, jnp.zeros((0, 2)) * x, jax.random.key(x)),
            one_kernel(lambda a: doubled(a, a, x + 2, np.arange(3)), x),
        ]

    assert jax.jit(calls)(1) == [4, 4, 4]


def lowered_solve(target=2.0, n=10, **options):
    solve = jax.jit(lambda x: jaxqn.solve(lambda x: x**2 - target, x, **options).x)
    return solve.lower(jnp.ones(n))


def count_kernels(folder, **options):
    """Count the object files that XLA compiles for a solve. It makes one for each kernel."""
    # A new constant keeps the program out of the compilation cache, which would write no files.
    program = lowered_solve(float(zlib.crc32(bytes(folder))), **options)
    program.compile(compiler_options={"xla_dump_to": str(folder)})
    return len(list(folder.glob("*.o")))


# Bounds that are equal in all entries would be filled in by small kernels of their own.
@pytest.mark.parametrize(
    "bounds", [None, pytest.param((-np.arange(10), 9 + np.arange(10)), marks=slow)]
)
def test_a_small_default_solve_is_one_kernel(bounds, tmp_path):
    assert count_kernels(tmp_path, bounds=bounds) == 1


@slow
def test_a_product_with_a_matrix_in_f_leaves_a_few_kernels(tmp_path):
    matrix = np.eye(3) + np.random.default_rng(zlib.crc32(bytes(tmp_path))).random((3, 3))
    solve = jax.jit(lambda x: jaxqn.solve(lambda x: matrix @ x + x**3 - 1, x).x)
    solve.lower(jnp.ones(3)).compile(compiler_options={"xla_dump_to": str(tmp_path)})
    assert 1 <= len(list(tmp_path.glob("*.o"))) <= 20


@slow
def test_it_would_be_many_kernels_if_xla_ignored_the_mark(tmp_path, monkeypatch):
    def with_unknown_mark(value, xla_cpu_small_call, **others):
        return set_xla_metadata(value, unknown_mark=xla_cpu_small_call, **others)

    monkeypatch.setattr("jaxqn._jax.xla.one_kernel.set_xla_metadata", with_unknown_mark)
    assert count_kernels(tmp_path) > 1


@pytest.mark.parametrize(
    "options, most",
    [
        ({}, 6250),
        ({"atol": 1e-9}, 4750),
        ({"atol": 1e-9, "strategy": jaxqn.Auto(False)}, 1400),
        ({"n": 3}, 5830),
        ({"n": 3, "strategy": jaxqn.Newton()}, 1100),
    ],
    ids=["default", "atol", "search", "few unknowns", "quick stage"],
)
def test_the_program_of_a_solve_has_a_bounded_size(options, most):
    """Compile time follows the size. The bounds are about 3% above the present counts."""
    operations = re.findall(r"stablehlo\.[a-z_]+", lowered_solve(**options).as_text())
    assert most / 2 < len(operations) <= most


def test_a_setting_that_changes_random_numbers_inside_f_is_part_of_its_program():
    def draw(partitionable):
        with jax.threefry_partitionable(partitionable):
            return jax.random.normal(jax.random.key(0), (2,))

    for setting in (True, False):
        sol = jaxqn.solve(lambda x, setting=setting: x - draw(setting), np.zeros(2), **QUICK)
        np.testing.assert_allclose(sol.x, draw(setting), atol=1e-6)
