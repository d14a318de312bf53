"""The solves whose results release 0.3 stored in `data/format3`.

Run as a script with that release installed, this writes the files again.
"""

import gzip
import pickle
import warnings
from pathlib import Path

import format2_cases as second
import jax
import jax.numpy as jnp
import numpy as np
import optax
from format1_cases import BATCH_STARTS, freudenstein, tridiagonal, with_aux
from format2_cases import arctangents, bratu, cubic

import jaxqn
from jaxqn.interop.optax import quasi_newton

FOLDER = Path(__file__).parents[2] / "data/format3"


def contraction(x):
    return x - 0.9 * jnp.cos(x[::-1] + np.arange(x.size))


_ORBIT = np.cumsum(1000.0 + 37 * np.arange(400) ** 2 % 1000)
_NEXT = dict(zip(_ORBIT, [*_ORBIT[1:], _ORBIT[-1]], strict=True))


def thin_orbit(x):
    """Only plain steps x - F(x) solve this, as F is NaN anywhere but on their orbit."""
    return x - _NEXT.get(float(x[0]), np.nan)


def freudenstein_jacobian(v):
    return jax.jacobian(freudenstein)(v)


def seventh(v):
    return v / 7


def forcing(k):
    return 1.0 / (k + 1.0) ** 2


def binding(x):
    return (x[0] * x[1] - x[2]) * jnp.array([-1.0, -1.0, 1.0])


_HARD, _EASY, _TREE = [0.5, -2.0], [6.0, 3.9], {"u": -np.ones(3), "v": -1.0}
_FULL = {"trace": "iterates", "max_steps": 60, "bounds": (-5, 5), "has_aux": True}
_ITERATION = {"strategy": jaxqn.Iteration()}
_BAND = {"sparsity": (1, 1)}

# States from `init`: F, the start, the steps taken and the options.
STEPPED = {
    **{name: case for name, case in second.STEPPED.items() if name != "detected"},
    "scalar": (cubic, 0.0, 3, {}),
    "iteration": (contraction, np.zeros(6), 3, _ITERATION),
    "band": (bratu, np.zeros(60), 13, _BAND),
}
# States from `begin`: F, the start, the options, and the phase of release 0.3 at which they were
# stored, once it had come up so many times.
TOLD = {
    **{name: case for name, case in second.TOLD.items() if name != "one_unknown"},
    "second_probe": (freudenstein, _EASY, {}, "TEST_SECOND", 1),
    "secant_scalar": (cubic, -3.0, {}, "SEARCH_TRIAL", 2),
    "bracketed_scalar": (cubic, 0.0, {}, "SEARCH_TRIAL", 12),
    "extrapolation": (lambda x: x**9 - 1, [1e4, 3e3], {}, "STRIDE", 2),
    "iteration": (contraction, np.zeros(6), _ITERATION, "SEARCH_TRIAL", 4),
    "long_iteration": (contraction, np.zeros(130), _ITERATION, "SEARCH_TRIAL", 4),
    "each_equation": (freudenstein, _EASY, {"atol": np.array([1e-10, 1e-11])}, "SEARCH_TRIAL", 2),
    "multipoint": (freudenstein, _EASY, {"method": "multipoint-secant"}, "SEARCH_TRIAL", 3),
    "interpolation": (freudenstein, _EASY, {"method": "interpolation"}, "SEARCH_TRIAL", 3),
    "jacobian": (freudenstein, _HARD, {"jacobian": freudenstein_jacobian}, "REGION_TRIAL", 2),
    "preconditioned": (tridiagonal, -np.ones(12), {"preconditioner": seventh}, "SEARCH_TRIAL", 3),
    "schedule": (
        tridiagonal,
        -np.ones(4),
        {"strategy": jaxqn.LiFukushima(eta=forcing), "method": "broyden"},
        "SEARCH_TRIAL",
        3,
    ),
    "wide_band": (bratu, np.zeros(60), {"sparsity": (12, 12)}, "NEWTON_TRIAL", 2),
    "sparse_region": (arctangents, np.ones(12), _BAND, "REGION_TRIAL", 2),
    "plain_steps": (thin_orbit, _ORBIT[:1], _ITERATION | {"atol": 1e-9}, "PLAIN_TRIAL", 2),
}
# A call of each public function that returns a result.
RESULTS = {
    "solve": lambda: jaxqn.solve(with_aux, _TREE, **_FULL),
    "solve_failed": lambda: jaxqn.solve(lambda x: x**2 + 1, [1.0, 2.0], max_evals=30),
    "solve_limited": lambda: jaxqn.solve(tridiagonal, -np.ones(12), limited_memory=True),
    "solve_sparse": lambda: jaxqn.solve(bratu, np.zeros(60), **_BAND),
    "solve_state": lambda: jaxqn.solve(freudenstein, _EASY).state,
    "solve_batch": lambda: jaxqn.solve_batch(freudenstein, BATCH_STARTS),
    "solve_scalar": lambda: jaxqn.solve_scalar(lambda x: x**2 - np.arange(1.0, 4), 1.0),
    "fixed_point": lambda: jaxqn.fixed_point(jnp.cos, np.ones(3), trace=True),
    "steady_state": lambda: jaxqn.steady_state(binding, [1.0, 2.0, 0.0]),
    "find_roots": lambda: jaxqn.find_roots(jnp.sin, (1.0, 7.0), max_roots=4),
}
OPTAX = second.OPTAX
# Objects that users may have pickled beside their results.
SETTINGS = [
    jaxqn.Auto(fallback=False),
    jaxqn.Iteration(memory=4),
    jaxqn.TrustRegion(initial_radius=2.0),
    jaxqn.LiFukushima(beta=0.3),
    jaxqn.Broyden(),
    jaxqn.GaySchnabel(0.2, 4),
    jaxqn.MultipointSecant(0.2, 4),
    jaxqn.Interpolation(0.2, 4),
    jaxqn.Status.STALLED,
    jaxqn.ConvergenceWarning,
]


def _dump(name, tree):
    (FOLDER / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(tree), mtime=0))


def _save(name, tree):
    np.savez_compressed(FOLDER / name, *jax.tree.leaves(tree))
    _dump(name, tree)


def write():
    FOLDER.mkdir(exist_ok=True)
    _dump("settings", SETTINGS)
    for name, case in STEPPED.items():
        _save(f"init_{name}", second._stepped(*case))
    states = [second._stepped(freudenstein, x0, 4, {}) for x0 in BATCH_STARTS]
    _save("init_batch", jax.tree.map(lambda *leaves: jnp.stack(leaves), *states))
    for name, case in TOLD.items():
        state = second._told_until(*case)
        _save(f"begin_{name}", (jaxqn.ask(state), state))
    for name, call in RESULTS.items():
        with warnings.catch_warnings(action="ignore", category=jaxqn.ConvergenceWarning):
            _save(f"result_{name}", call())
    optimiser = quasi_newton(atol=1e-10)
    for name, (f, x, updates) in OPTAX.items():
        state = optimiser.init(x)
        for _ in range(updates):
            change, state = optimiser.update(f(x), state, x)
            x = optax.apply_updates(x, change)
        _save(f"optax_{name}", (x, state))


if __name__ == "__main__":
    import format3_cases  # A pickle names a function by its module, which must not be `__main__`.

    jax.config.update("jax_enable_x64", True)
    format3_cases.write()
