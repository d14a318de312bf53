"""The solves whose results release 0.4 stored in `data/release4`. That release wrote format 3.

Run as a script with that release installed, this writes the files again.
"""

import gzip
import pickle
import warnings
from pathlib import Path

import format2_cases as second
import format3_cases as third
import jax
import jax.numpy as jnp
import numpy as np
import optax
from format1_cases import BATCH_STARTS, freudenstein, tridiagonal
from format2_cases import bratu

import jaxqn
from jaxqn.interop.optax import quasi_newton

FOLDER = Path(__file__).parents[2] / "data/release4"
_NEWTON, _BAND = {"strategy": jaxqn.Newton()}, {"sparsity": (1, 1)}
_TIMES = np.linspace(0, 2, 9)


def decay(x):
    return x["a"] * jnp.exp(-x["k"] * _TIMES) - 2 * np.exp(-_TIMES) - 0.01 * np.cos(9 * _TIMES)


# States from `init`: F, the start, the steps taken and the options.
STEPPED = {
    **{
        name: case
        for name, case in third.STEPPED.items()
        if name not in ("mixed", "preconditioned")
    },
    "newton": (tridiagonal, -np.ones(3), 2, _NEWTON),
    "newton_with_updates": (tridiagonal, -np.ones(24), 3, _NEWTON),
    "search_alone": (tridiagonal, -np.ones(6), 3, {"strategy": jaxqn.Auto(fallback=False)}),
    "no_memory": (third.contraction, np.zeros(6), 3, {"strategy": jaxqn.Iteration(memory=0)}),
}
_PHASES_OF_RELEASE_3 = {
    "PROBE": "SLOPE_PROBE",
    "DIFFERENCE": "COLUMN_DIFFERENCE",
    "RESTART": "RESTART_POINT",
    "STRIDE": "EXTRAPOLATION_TRIAL",
    "TEST_CANDIDATE": "CANDIDATE",
    "TEST_FIRST": "FIRST_PROBE",
    "TEST_SECOND": "SECOND_PROBE",
}
_LEFT_OUT = "long_iteration", "wide_band", "sparse_region", "schedule", "multipoint"
# States from `begin`: F, the start, the options, and the phase of release 0.4 at which they were
# stored, once it had come up so many times.
TOLD = {
    **{
        name: (f, x0, options, _PHASES_OF_RELEASE_3.get(phase, phase), times)
        for name, (f, x0, options, phase, times) in third.TOLD.items()
        if name not in _LEFT_OUT
    },
    "newton": (tridiagonal, -np.ones(3), _NEWTON, "NEWTON_TRIAL", 2),
    "sparse_newton": (bratu, np.zeros(60), _NEWTON | _BAND, "NEWTON_TRIAL", 2),
}
RESULTS = third.RESULTS | {
    "newton": lambda: jaxqn.solve(tridiagonal, -np.ones(3), **_NEWTON),
    "least_squares": lambda: jaxqn.least_squares(decay, {"k": 1.5, "a": 1.0}),
    "complementarity": lambda: jaxqn.complementarity(lambda x: x - np.array([1, -1]), np.ones(2)),
}
OPTAX = second.OPTAX


def diagnosis():
    return jaxqn.diagnose(lambda x: jnp.stack([x[0] + x[1], 2 * x[0] + 2 * x[1] - 1]), np.ones(2))


def _dump(name, tree):
    (FOLDER / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(tree), mtime=0))


def _save(name, tree):
    np.savez_compressed(FOLDER / name, *jax.tree.leaves(tree))
    _dump(name, tree)


def _told_until(f, x0, options, phase, times):
    from jaxqn._solver.state.phase import Phase

    state = second.begun(f, x0, options)
    while not state.done:
        times -= Phase(int(state._solver.iterate.phase)).name == phase
        if not times:
            return state
        state = second.told(f, state, options)
    assert phase is None, phase
    return state


def write():
    FOLDER.mkdir(exist_ok=True)
    _dump("settings", [*third.SETTINGS, jaxqn.Newton()])
    _dump("diagnosis", diagnosis())
    for name, case in STEPPED.items():
        _save(f"init_{name}", second._stepped(*case))
    states = [second._stepped(freudenstein, x0, 4, {}) for x0 in BATCH_STARTS]
    _save("init_batch", jax.tree.map(lambda *leaves: jnp.stack(leaves), *states))
    for name, case in TOLD.items():
        state = _told_until(*case)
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
    import release4_cases  # A pickle names a function by its module, which must not be `__main__`.

    jax.config.update("jax_enable_x64", True)
    release4_cases.write()
