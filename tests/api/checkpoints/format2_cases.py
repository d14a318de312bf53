"""The solves whose results release 0.2 stored in `data/format2`.

Run as a script with that release installed, this writes the files again.
"""

import gzip
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from format1_cases import BATCH_STARTS, freudenstein, rosenbrock, tridiagonal, with_aux

import jaxqn
from jaxqn.interop.optax import quasi_newton

FOLDER = Path(__file__).parents[2] / "data/format2"


def bratu(u):
    padded = jnp.pad(u, 1)
    return 2 * u - padded[:-2] - padded[2:] - 3 * jnp.exp(u) / (u.size + 1) ** 2


def arctangents(x):
    return jnp.arctan(x - np.geomspace(1e-2, 1e3, x.size))


def cubic(x):
    return x**3 - 2 * x + 2


_HARD, _EASY, _TREE = [0.5, -2.0], [6.0, 3.9], {"u": -np.ones(3), "v": -1.0}
_FULL = {"trace": True, "max_steps": 60, "bounds": (-5, 5), "has_aux": True}
_PAPER = {"strategy": jaxqn.LiFukushima(beta=0.3), "jacobian": "identity", "atol": 1e-10}
_REGION = {"strategy": jaxqn.TrustRegion(), "method": "multipoint-secant", "atol": 1e-10}
_KRYLOV = {"strategy": jaxqn.TrustRegion(), "limited_memory": True, "atol": 1e-10}
_BAND, _DIAGONAL = {"sparsity": (1, 1)}, {"sparsity": (0, 0), "atol": 1e-10}

# States from `init`: F, the start, the steps taken and the options.
STEPPED = {
    "search": (freudenstein, _HARD, 1, {}),
    "fallback": (freudenstein, _HARD, 12, {}),
    "late_attempt": (freudenstein, _HARD, 70, {}),
    "before_the_test": (freudenstein, _EASY, -1, {}),
    "finished": (freudenstein, _EASY, 100, {}),
    "trace_and_bounds": (with_aux, _TREE, 4, _FULL),
    "paper": (tridiagonal, -np.ones(10), 5, _PAPER | {"method": "interpolation"}),
    "trust_region": (rosenbrock, [-1.2, 1.0], 1, _REGION),
    "preconditioned": (tridiagonal, -np.ones(12), 3, {"preconditioner": lambda v: v / 7}),
    "mixed": (bratu, np.zeros(130), 14, {"atol": 1e-12}),
    "detected": (bratu, np.zeros(1025), 13, {}),
}
# States from `begin`: F, the start, the options, and the phase of release 0.2 at which they were
# stored, once it had come up so many times.
TOLD = {
    "unused": (freudenstein, _HARD, {}, "START", 1),
    "probe": (freudenstein, _HARD, {}, "PROBE", 1),
    "search": (freudenstein, _EASY, {}, "SEARCH_TRIAL", 3),
    "difference": (freudenstein, _HARD, {}, "DIFFERENCE", 2),
    "fallback": (freudenstein, _HARD, {}, "REGION_TRIAL", 5),
    "restart": (freudenstein, _HARD, {}, "RESTART", 1),
    "candidate": (freudenstein, _EASY, {}, "TEST_CANDIDATE", 1),
    "test": (freudenstein, _EASY, {}, "TEST_FIRST", 1),
    "finished": (freudenstein, _EASY, {}, None, 1),
    "one_unknown": (cubic, 0.0, {}, "REGION_TRIAL", 2),
    "trace_and_bounds": (with_aux, _TREE, _FULL, "SEARCH_TRIAL", 4),
    "paper": (tridiagonal, -np.ones(10), _PAPER, "SEARCH_TRIAL", 7),
    "first_jacobian": (tridiagonal, -np.ones(4), {"strategy": _PAPER["strategy"]}, "DIFFERENCE", 2),
    "krylov": (tridiagonal, -np.ones(12), _KRYLOV, "DIRECTIONAL_DIFFERENCE", 9),
    "colour": (bratu, np.zeros(60), _BAND, "DIFFERENCE", 2),
    "sparse": (bratu, np.zeros(60), _BAND, "NEWTON_TRIAL", 2),
    "independent": (arctangents, np.ones(40), _DIAGONAL, "NEWTON_TRIAL", 4),
}
SOLUTIONS = {
    "dense": (with_aux, _TREE, _FULL),
    "band": (bratu, np.zeros(1025), {"atol": 1e-12}),
    "wide_band": (bratu, np.zeros(200), {"sparsity": (12, 12), "atol": 1e-12}),
}
# F, the start and the updates made.
OPTAX = {
    "unused": (freudenstein, np.array(_EASY), 0),
    "search": (freudenstein, np.array(_EASY), 4),
    "fallback": (freudenstein, np.array(_HARD), 21),
    "done": (freudenstein, np.array(_EASY), 40),
}


def begun(f, x0, options):
    aux = f(jax.tree.map(jnp.asarray, x0))[1] if options.get("has_aux") else None
    return jaxqn.begin(x0, aux=aux, **options)


def told(f, state, options):
    value = f(jaxqn.ask(state))
    return jaxqn.tell(state, *value) if options.get("has_aux") else jaxqn.tell(state, value)


def _save(name, tree):
    np.savez_compressed(FOLDER / name, *jax.tree.leaves(tree))
    (FOLDER / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(tree), mtime=0))


def _stepped(f, x0, steps, options):
    """A negative number of steps counts back from the end."""
    states = [jaxqn.init(f, x0, **options)]
    while not states[-1].done and len(states) != steps + 1:
        states.append(jaxqn.step(f, states[-1], **options))
    return states[-1 if steps >= 0 else steps - 1]


def _told_until(f, x0, options, phase, times):
    from jaxqn._core.phase import Phase

    state = begun(f, x0, options)
    while not state.done:
        times -= Phase(int(state._solver.iterate.phase)).name == phase
        if not times:
            return state
        state = told(f, state, options)
    assert phase is None, phase
    return state


def _write():
    FOLDER.mkdir(exist_ok=True)
    for name, case in STEPPED.items():
        _save(f"init_{name}", _stepped(*case))
    states = [_stepped(freudenstein, x0, 4, {}) for x0 in BATCH_STARTS]
    _save("init_batch", jax.tree.map(lambda *leaves: jnp.stack(leaves), *states))
    for name, case in TOLD.items():
        state = _told_until(*case)
        _save(f"begin_{name}", (jaxqn.ask(state), state))
    for name, (f, x0, options) in SOLUTIONS.items():
        _save(f"solution_{name}", jaxqn.solve(f, x0, **options))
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
