"""How often a solver leaves the root that its start points to, among many others."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import jaxqn
from jaxqn.benchmarks._table import show

SIZES = range(2, 9)
_ATOL = 1e-8
# Newton's method with steps of this length follows its continuous flow, and these many of them
# shrink F by a factor of 1e5.
_DAMPING, _FLOW_STEPS = 0.02, 600


def wavy(x: Any, p: Any) -> Any:
    """A system with a root at the origin, and many others from its sines or its squares."""
    xp, (matrix, waves, mixing, bowl) = x.__array_namespace__(), p
    angles = waves @ x
    return matrix @ x + mixing @ xp.where(bowl, angles**2 / 2, xp.sin(angles))


def shifted(x: Any, root: Any, p: Any) -> Any:
    return wavy(x - root, p)


@jax.jit
@jax.vmap
def _flows_to_the_origin(x: Array, p: Any) -> Array:
    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, longest = state
        newton = jnp.linalg.solve(jax.jacfwd(wavy)(x, p), wavy(x, p))
        return x - _DAMPING * newton, jnp.maximum(longest, jnp.linalg.norm(newton))

    end, longest = jax.lax.fori_loop(0, _FLOW_STEPS, step, (x, jnp.zeros((), x.dtype)))
    # A long step has jumped a fold, where the flow ends.
    return (jnp.linalg.norm(end) < 1e-3) & (longest < 5 * jnp.linalg.norm(x))


def draw(n: int, count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray, Any]:
    """Return starts, the roots to which Newton's flow leads from them, and the data of `wavy`."""
    random, more = np.random.default_rng([seed, n]), 5 * count
    matrix, waves, mixing = random.normal(size=(3, more, n, n)) / n**0.5
    p = 0.5 * matrix, 2 * waves, mixing, np.arange(more) % 2 == 0
    offset = random.normal(size=(more, n))
    offset *= random.uniform(0.1, 0.8, (more, 1)) / np.linalg.norm(offset, axis=1, keepdims=True)
    kept = np.flatnonzero(_flows_to_the_origin(offset, p))[:count]
    root = random.normal(size=(len(kept), n))
    return root + offset[kept], root, jax.tree.map(lambda a: a[kept], p)


def _opaque(x: Array, *args: Any) -> Array:
    return jax.lax.stop_gradient(shifted(x, *args))


def ours(
    x0: np.ndarray, root: np.ndarray, p: Any, by_autodiff: bool = False, **options: Any
) -> tuple[Any, Any, Any]:
    """Return x, success and the evaluations, with differences for Jacobians as `hybr` has.

    If they come `by_autodiff` instead, each counts as one evaluation.
    """
    solve = functools.partial(
        jaxqn.solve, shifted if by_autodiff else _opaque, atol=_ATOL, **options
    )
    sol = jax.jit(jax.vmap(solve))(x0, (root, p))
    return sol.x, sol.success, sol.num_evals - (0 if by_autodiff else sol.num_jacobians)


def hybr(x0: np.ndarray, root: np.ndarray, p: Any) -> tuple[Any, Any, Any]:
    args = [(root[i], [a[i] for a in p]) for i in range(len(x0))]
    results = [scipy.optimize.root(shifted, *run) for run in zip(x0, args, strict=True)]
    return [r.x for r in results], [r.success for r in results], [r.nfev for r in results]


def strays(solver: Callable[..., Any], x0: np.ndarray, root: np.ndarray, p: Any) -> np.ndarray:
    """Return, for each run, whether it failed or ended over twice as far off, and its cost."""
    x, success, evaluations = map(np.asarray, solver(x0, root, p))
    far = np.linalg.norm(x - x0, axis=1) > 2 * np.linalg.norm(root - x0, axis=1)
    return np.stack([far | ~success, evaluations])


def near_root(count: int) -> None:
    suites = [draw(n, count) for n in SIZES]
    solvers: dict[str, Callable[..., Any]] = {
        "jaxqn": ours,
        "jaxqn by autodiff": functools.partial(ours, by_autodiff=True),
        "jaxqn TrustRegion": functools.partial(ours, strategy=jaxqn.TrustRegion()),
        "SciPy hybr": hybr,
    }
    rows = []
    for name, solver in solvers.items():
        lost, evaluations = np.concatenate([strays(solver, *suite) for suite in suites], axis=1)
        rows.append([name, f"{lost.mean():.2%}", f"{evaluations.mean():.1f}"])
    title = f"{len(lost):,} starts near one of many roots, n = {SIZES[0]} to {SIZES[-1]}"
    show(title, ["solver", "failed, or over twice as far", "evaluations"], rows)
