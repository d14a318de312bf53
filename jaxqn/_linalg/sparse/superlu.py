"""SciPy's sparse LU, SuperLU, as a callback from a compiled program.

The program holds only the entries of the matrix. Its factors stay on the host, in a cache whose key
is a hash of those entries, and are made again if they are missing. So a solve is a pure function,
and a state that holds such "factors" can be saved and restored.
"""

import collections
import dataclasses
import hashlib
import threading
from typing import Any

import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import gcrotmk, splu

from jaxqn._jax.layout import Layout
from jaxqn._jax.tracing.callback import Callback
from jaxqn._linalg.sparse.pattern import Pattern

# The latest factors are always kept, and earlier ones while all have at most this many entries.
_KEPT_ENTRIES = 2**25
# Cycles that a Krylov method gets on a pattern whose factors would be nearly dense.
_CYCLES = 15

_factors: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_lock = threading.Lock()


@dataclasses.dataclass(frozen=True)
class SuperLU:
    """A `Factoriser` on the host.

    Attributes:
        pattern: The pattern of the matrices.
        reluctant: Whether to try a Krylov method first, since the factors would be nearly dense.
    """

    pattern: Pattern
    reluctant: bool

    @property
    def size(self) -> int:
        return len(self.pattern)

    def factorise(self, values: Array) -> Array:
        return values

    def solve(self, values: Array, b: Array, transposed: bool) -> Array:
        inputs = values, b, np.bool_(transposed)
        return Callback(self, Layout.of(inputs), Layout.of(b)).call_in_program(inputs)

    def __call__(self, values: np.ndarray, b: np.ndarray, transposed: np.ndarray) -> np.ndarray:
        """Solve on the host."""
        key = self.pattern, hashlib.sha1(values.data).digest()
        with _lock:
            factors = _factors.pop(key, None)
        if factors is None:
            matrix = self.pattern.matrix(values.astype(np.float64))
            x = _solve_by_krylov(matrix.T if transposed else matrix, b) if self.reluctant else None
            if x is not None:
                return x.astype(b.dtype)
            factors = _factorise(matrix)
        with _lock:
            _factors[key] = factors
            while len(_factors) > 1 and sum(f.nnz for f in _factors.values()) > _KEPT_ENTRIES:
                _factors.popitem(last=False)
        with np.errstate(over="ignore"):
            return factors.solve(b.astype(np.float64), "T" if transposed else "N").astype(b.dtype)


def _solve_by_krylov(matrix: Any, b: np.ndarray) -> np.ndarray | None:
    """Solve by GCROT with the diagonal as its preconditioner. Return None if that fails."""
    diagonal = matrix.diagonal()
    if not (np.all(diagonal) and np.all(np.isfinite(b))):
        return None
    scales = scipy.sparse.diags_array(1 / diagonal)
    x, failed = gcrotmk(matrix, b.astype(np.float64), rtol=1e-10, maxiter=_CYCLES, M=scales)
    return None if failed else x


def _factorise(matrix: Any) -> Any:
    """Return the LU factors of an equilibrated matrix.

    If it is singular, add a multiple of the identity, which starts at 10⁻¹² and grows until SuperLU
    succeeds.
    """
    shift, identity = 0.0, scipy.sparse.eye_array(matrix.shape[0])
    while True:
        if (factors := lu_if_regular(matrix + shift * identity if shift else matrix)) is not None:
            return factors
        if shift > matrix.shape[0]:
            raise RuntimeError("SuperLU cannot factorise the Jacobian, even with a shift.")
        shift = max(1e4 * shift, 1e-12)


def lu_if_regular(matrix: Any) -> Any:
    """Return SuperLU's factors, or None if the matrix is singular.

    SuperLU can crash the process if the pattern alone makes it so, and is never given such a one.
    """
    nonzero = scipy.sparse.csr_array(matrix != 0)
    if not np.all(nonzero.diagonal()) and structural_rank(nonzero) < matrix.shape[0]:
        return None
    try:
        return splu(matrix.tocsc())
    except RuntimeError:
        return None
