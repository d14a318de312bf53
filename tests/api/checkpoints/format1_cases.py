"""The solves whose results release 0.1 stored in `data/format1`.

Run as a script with that release installed, this writes the files again.
"""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxqn
from jaxqn.interop.optax import quasi_newton

FOLDER = Path(__file__).parents[2] / "data/format1"
tridiagonal = jaxqn.problems.get("broyden_tridiagonal").f
boundary_value = jaxqn.problems.get("discrete_boundary_value", 130)
rosenbrock = jaxqn.problems.get("rosenbrock").f


def freudenstein(v):
    x, y = v
    return jnp.stack([x - y**3 + 5 * y**2 - 2 * y - 13, x + y**3 + y**2 - 14 * y - 29])


def bratu(u):
    padded = jnp.pad(u, 1)
    return 2 * u - padded[:-2] - padded[2:] - jnp.exp(u) / u.size**2


def coupled_bratu(u):
    return bratu(u) + u.mean() / u.size**2


def with_aux(x):
    value = tridiagonal(jnp.append(x["u"], x["v"]))
    return (value[:1], value[1:]), {"sum": x["u"].sum(), "count": jnp.int32(3)}


_TREE = {"u": -np.ones(3), "v": -1.0}
_FULL = {"trace": True, "max_steps": 60, "bounds": (-5, 5), "has_aux": True}
_PAPER = {"strategy": jaxqn.LiFukushima(), "jacobian": "identity", "atol": 1e-10}

# F, the start, the steps taken and the options.
STATES = {
    "search": (freudenstein, [0.5, -2.0], 2, {}),
    "fallback": (freudenstein, [0.5, -2.0], 20, {}),
    "late_attempt": (freudenstein, [0.5, -2.0], 70, {}),
    "finished": (freudenstein, [6.0, 3.9], 100, {}),
    "trace_and_bounds": (with_aux, _TREE, 4, _FULL),
    "paper": (tridiagonal, -np.ones(10), 5, _PAPER | {"method": "interpolation"}),
    "trust_region": (
        rosenbrock,
        [-1.2, 1.0],
        1,
        {"strategy": jaxqn.TrustRegion(), "method": "multipoint-secant", "atol": 1e-10},
    ),
    "limited": (tridiagonal, -np.ones(12), 6, {"limited_memory": True, "atol": 1e-10}),
    "krylov": (
        tridiagonal,
        -np.ones(12),
        2,
        {"strategy": jaxqn.TrustRegion(), "preconditioner": jnp.negative, "atol": 1e-10},
    ),
    "large_search": (bratu, np.zeros(1025), 3, {"atol": 1e-12}),
    "large_fallback": (bratu, np.zeros(1025), 15, {}),
    "large_without_pattern": (coupled_bratu, np.zeros(1025), 15, {"atol": 1e-12}),
    "mixed": (boundary_value.f, boundary_value.x0, 3, {"atol": 1e-12}),
}
BATCH_STARTS = np.array([[0.5, -2.0], [6.0, 3.9], [15.0, -2.0]])
SOLUTIONS = {
    "dense": (with_aux, _TREE, _FULL),
    "limited": (tridiagonal, -np.ones(12), {"limited_memory": True, "atol": 1e-10}),
    "large": (tridiagonal, -np.ones(1025), {"atol": 1e-10}),
}
# F, the start and the updates made.
OPTAX = {
    "unused": (freudenstein, np.array([6.0, 3.9]), 0),
    "probing": (freudenstein, np.array([6.0, 3.9]), 1),
    "search": (freudenstein, np.array([6.0, 3.9]), 4),
    "fallback": (freudenstein, np.array([0.5, -2.0]), 21),
    "done": (freudenstein, np.array([6.0, 3.9]), 40),
    "large": (tridiagonal, -np.ones(130), 5),
}


def stepped(f, x0, steps, options):
    def advance(_, state):
        return jaxqn.step(f, state, **options)

    return jax.lax.fori_loop(0, steps, advance, jaxqn.init(f, x0, **options))


def _save(name, tree):
    np.savez_compressed(FOLDER / name, *jax.tree.leaves(tree))


def _write():
    for name, case in STATES.items():
        _save(f"state_{name}", stepped(*case))
    _save("state_batch", jax.vmap(lambda x0: stepped(freudenstein, x0, 12, {}))(BATCH_STARTS))
    for name, (f, x0, options) in SOLUTIONS.items():
        solution = jaxqn.solve(f, x0, **options)
        _save(f"solution_{name}", solution)
        (FOLDER / f"solution_{name}.pickle").write_bytes(pickle.dumps(solution))
    optimiser = quasi_newton(atol=1e-10)
    for name, (f, x, updates) in OPTAX.items():
        state = optimiser.init(x)
        for _ in range(updates):
            change, state = optimiser.update(f(x), state, x)
            x = optax.apply_updates(x, change)
        _save(f"optax_{name}", (x, state))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    _write()
