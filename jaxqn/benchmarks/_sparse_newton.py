"""The peer for sparse systems: damped Newton with a coloured Jacobian and SciPy's SuperLU."""

import jax
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from jaxqn.benchmarks._sparse_systems import SparseSystem

_MOST_STEPS, _HALVINGS = 100, 20


class SparseNewton:
    """It is given the pattern. F and its products are compiled, so the time is that of SuperLU."""

    def __init__(self, system: SparseSystem) -> None:
        shape, self._x0 = system.x0.shape, system.x0.ravel()
        self._pattern = scipy.sparse.csc_array(system.pattern)
        colours = _colours(self._pattern)
        seeds = (colours == np.arange(colours.max() + 1)[:, None]).astype(float)
        self._places = np.repeat(colours, np.diff(self._pattern.indptr)), self._pattern.indices

        def f(x: jax.Array) -> jax.Array:
            return system.f(x.reshape(shape)).ravel()

        self._f, self._seeds = jax.jit(f), jax.device_put(seeds)
        self._products = jax.jit(lambda x, seeds: jax.vmap(jax.linearize(f, x)[1])(seeds))

    def solve(self, target: float) -> tuple[float, int]:
        """Return |F| once it is below `target` or no step lowers it, and the factorisations."""
        x, pattern = self._x0, self._pattern
        f, count = np.asarray(self._f(x)), 0
        while (size := np.linalg.norm(f)) > target and count < _MOST_STEPS:
            values = np.asarray(self._products(x, self._seeds))[self._places]
            matrix = scipy.sparse.csc_array(
                (values, pattern.indices, pattern.indptr), pattern.shape
            )
            try:
                step, count = splu(matrix).solve(-f), count + 1
            except RuntimeError:
                break  # The Jacobian is singular.
            for length in 0.5 ** np.arange(_HALVINGS):
                trial = np.asarray(self._f(x + length * step))
                with np.errstate(over="ignore"):
                    if np.linalg.norm(trial) < (1 - 1e-4 * length) * size:
                        break
            else:
                break
            x, f = x + length * step, trial
        return float(size), count


def _colours(pattern: scipy.sparse.csc_array) -> np.ndarray:
    conflicts = (pattern.T @ pattern).tocsr()
    colours = np.full(pattern.shape[1], -1)
    for column, neighbours in enumerate(np.split(conflicts.indices, conflicts.indptr[1:-1])):
        used = set(colours[neighbours].tolist())
        colours[column] = next(colour for colour in range(len(used) + 1) if colour not in used)
    return colours
