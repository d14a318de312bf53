"""Every public function on a small problem, to compare an accelerator's answers with the CPU's.

Each check maps a vector of loads to the flags of success and to arrays, such as x and a gradient.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxqn

Check = Callable[[Array], tuple[Any, Any]]


def _coupled(x: Any, load: Any) -> Any:
    """A contraction's residual with a matrix product, which a GPU may compute in TF32."""
    xp, index = x.__array_namespace__(), np.arange(len(x))
    weights = (np.sin(index[:, None] + index**2) / len(x)).astype(x.dtype)
    return x - xp.tanh(weights @ x + load)


def _bratu(u: Array, load: Array) -> Array:
    padded = jnp.pad(u, 1)
    return 2.01 * u - padded[:-2] - padded[2:] - 1e-3 * load * jnp.exp(u)


def _misfit(x: Array, load: Array) -> Array:
    t = jnp.linspace(0, 3, 20, dtype=x.dtype)
    return x[0] * jnp.exp(-x[1] * t) - 1 / (1 + load * t)


def _with_gradient(run: Callable[..., Any], f: Any, n: int, **options: Any) -> Check:
    """Return the check of `run` under `vmap` and `grad`, for n unknowns."""

    def total(load: Array) -> tuple[Array, Any]:
        result = run(f, jnp.ones(n, load.dtype), load, **options)
        return result.x.sum(), (result.success, result.x)

    def check(loads: Array) -> tuple[Any, Any]:
        slopes, (success, x) = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(loads)
        return success, (x, slopes)

    return check


def _batch(loads: Array) -> tuple[Any, Any]:
    sols = jaxqn.solve_batch(_coupled, jnp.ones((len(loads), 3), loads.dtype), loads)
    return sols.success, sols.x


def _all_roots(loads: Array) -> tuple[Any, Any]:
    ends = jnp.array([-2, 2], loads.dtype)
    roots = jaxqn.find_roots(lambda x: x**3 - loads[0] * x, (ends[0], ends[1]), max_roots=4)
    return roots.count == 3, jnp.sort(roots.x[:3])


def _stepped(loads: Array) -> tuple[Any, Any]:
    state = jaxqn.init(_coupled, jnp.ones(3, loads.dtype), loads[0])
    while not state.done:
        state = jaxqn.step(_coupled, jaxqn.restore(state, jax.tree.leaves(state)), loads[0])
    return state.success, state.x


def _asked(loads: Array) -> tuple[Any, Any]:
    state = jaxqn.begin(jnp.ones(3, loads.dtype), workers=4)
    while not state.done:
        state = jaxqn.tell(state, [_coupled(x, loads[0]) for x in jaxqn.ask(state)])
    return state.success, state.x


def _black_box(loads: Array) -> tuple[Any, Any]:
    sol = jaxqn.solve(jaxqn.blackbox(_coupled), jnp.ones(3, loads.dtype), loads[0])
    return sol.success, sol.x


def _diagnosis(loads: Array) -> tuple[Any, Any]:
    found = jaxqn.diagnose(lambda x: x.sum() - loads[:2], jnp.ones(2, loads.dtype))
    return len(found.dependent) == 2, found.pattern.toarray()


_solve = functools.partial(_with_gradient, jaxqn.solve)
CHECKS: dict[str, Check] = {
    "solve, n = 3": _solve(_coupled, 3),
    "solve, n = 64": _solve(_coupled, 64),
    "solve, Newton()": _solve(_coupled, 3, strategy=jaxqn.Newton()),
    "solve, banded": _solve(_bratu, 200, sparsity=(1, 1)),
    "solve, limited memory": _solve(_coupled, 64, limited_memory=True),
    "fixed_point": _with_gradient(jaxqn.fixed_point, lambda x, a: x - _coupled(x, a), 64),
    "solve_scalar": _with_gradient(jaxqn.solve_scalar, lambda x, a: x**3 + x - a, 2),
    "least_squares": _with_gradient(jaxqn.least_squares, _misfit, 2),
    "steady_state": _with_gradient(jaxqn.steady_state, lambda x, a: -_coupled(x, a), 3),
    "complementarity": _with_gradient(jaxqn.complementarity, lambda x, a: _coupled(x, a - 1), 3),
    "solve_batch": _batch,
    "find_roots": _all_roots,
    "init, step, restore": _stepped,
    "begin, ask, tell": _asked,
    "blackbox": _black_box,
    "diagnose": _diagnosis,
}


def compare(check: Check, dtype: type) -> str:
    """Run a check on the default device and on the CPU, and return the verdict.

    A CPU has nothing to be compared with, so there only success and finite values count.
    """
    loads: np.ndarray = np.linspace(0.55, 1.55, 16).astype(dtype)
    results = []
    for device in dict.fromkeys([jax.devices()[0], jax.devices("cpu")[0]]):
        with jax.enable_x64(dtype == np.float64), jax.default_device(device):
            success, values = jax.device_get(check(jnp.asarray(loads)))
        if not np.all(success):
            return f"FAILED: no success on {device.platform}"
        results.append(np.concatenate([np.ravel(a) for a in jax.tree.leaves(values)], dtype=float))
    error = np.max(np.abs(results[0] - results[-1])) / np.max(np.abs(results[-1]))
    # That is eight times the tolerance of the default test.
    is_right = error <= 16 * np.finfo(dtype).eps ** 0.75
    return f"{'ok' if is_right else 'FAILED'}: differs by {error:.0e}"
