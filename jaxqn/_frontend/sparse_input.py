"""The user's sparsity patterns and sparse matrices, restated for flat real vectors."""

import sys
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxqn._jax.layout import Layout
from jaxqn._jax.tracing.traced_function import is_traced
from jaxqn._linalg.sparse.pattern import Pattern
from jaxqn._linalg.sparse.triplets import Triplets

_FORMS = (
    'sparsity must be "auto", None, a SciPy or BCOO matrix, a boolean array, or a tuple '
    "(lower, upper) of bandwidths"
)


def _is_jax_sparse(value: Any) -> bool:
    # The module takes a while to load, and without it no such matrix can exist.
    module = sys.modules.get("jax.experimental.sparse")
    return module is not None and isinstance(value, module.BCOO | module.BCSR)


def is_sparse(value: Any) -> bool:
    return scipy.sparse.issparse(value) or _is_jax_sparse(value)


def densified(value: Any) -> Any:
    """Return a sparse matrix as a dense one, and anything else as it is."""
    if scipy.sparse.issparse(value):
        return value.toarray()
    return value.todense() if _is_jax_sparse(value) else value


def _require_shape(matrix: Any, name: str, shape: tuple[int, int]) -> None:
    if tuple(matrix.shape) != shape:
        raise ValueError(f"{name} must have shape {shape}, but has shape {matrix.shape}.")


def _coordinates(matrix: Any, name: str, shape: tuple[int, int]) -> tuple[Any, Any, Any]:
    """Return the stored values of a sparse matrix, their rows and their columns."""
    _require_shape(matrix, name, shape)
    if scipy.sparse.issparse(matrix):
        matrix = matrix.tocoo()
        return matrix.data, matrix.row, matrix.col
    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if matrix.n_batch or matrix.n_dense:
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    indices = matrix.indices if is_traced(matrix.indices) else np.asarray(matrix.indices)
    return matrix.data, indices[:, 0], indices[:, 1]


def triplets(matrix: Any, layout: Layout) -> Triplets:
    """Convert a sparse matrix that the user's `jacobian` returned, for an x with this `layout`."""
    size = sum(layout.sizes)
    values, rows, columns = map(jnp.asarray, _coordinates(matrix, "jacobian", (size, size)))
    if layout.is_complex:
        rows, columns = (jnp.where(a < size, a, 2 * size) for a in (rows, columns))
        values, rows, columns = _real_form(jnp, values, rows, columns, (size, size))
    elif jnp.iscomplexobj(values):
        raise ValueError("jacobian must be real unless x is complex.")
    return Triplets(values.astype(layout.dtype), rows.astype(jnp.int32), columns.astype(jnp.int32))


def values_at(pattern: Pattern, matrix: Any, layout: Layout) -> np.ndarray:
    """Return the entries at `pattern` of a matrix on the host, whether sparse or not."""
    return host_matrix(matrix, layout, layout)[pattern.rows, pattern.columns]


def host_matrix(matrix: Any, equations: Layout, unknowns: Layout) -> Any:
    """Return a Jacobian, whether sparse or not, as a real SciPy matrix with all stored entries."""
    m, n = sum(equations.sizes), sum(unknowns.sizes)
    matrix = matrix if is_sparse(matrix) else scipy.sparse.coo_array(np.atleast_2d(matrix))
    values, rows, columns = map(np.asarray, _coordinates(matrix, "jacobian", (m, n)))
    inside = (rows < m) & (columns < n)
    values, rows, columns = values[inside], rows[inside], columns[inside]
    if unknowns.is_complex:
        values, rows, columns = _real_form(np, values, rows, columns, (m, n))
    return scipy.sparse.csr_array((values, (rows, columns)), (equations.size, unknowns.size))


def _real_form(
    xp: Any, values: Any, rows: Any, columns: Any, shape: tuple[int, int]
) -> tuple[Any, Any, Any]:
    """Return the entries of [Re A, −Im A; Im A, Re A], given those of a complex A."""
    m, n = shape
    return (
        xp.concatenate([values.real, -values.imag, values.imag, values.real]),
        xp.concatenate([rows, rows, rows + m, rows + m]),
        xp.concatenate([columns, columns + n, columns, columns + n]),
    )


def given_pattern(
    given: Any, unknowns: Layout, name: str = "sparsity", equations: Layout | None = None
) -> Pattern:
    """Return the pattern that the option `sparsity` describes.

    Every stored entry of a sparse matrix counts, even a zero. An empty pattern becomes the
    diagonal. If there are more or fewer `equations` than `unknowns`, it is padded to a square.
    """
    equations = equations or unknowns
    m, n = sum(equations.sizes), sum(unknowns.sizes)
    if is_traced(given.indices if _is_jax_sparse(given) else given):
        raise TypeError(f"{name} shapes the program, so it cannot be traced. Build it outside jit.")
    if isinstance(given, tuple) and len(given) == 2 and not any(map(np.ndim, given)):
        rows, columns = _band(given, max(m, n))
    else:
        if not is_sparse(given):
            array = np.asarray(given)
            if array.dtype.kind not in "biuf" or not array.ndim:
                raise TypeError(f"{_FORMS}, got {given!r}.")
            _require_shape(array, name, (m, n))
            given = scipy.sparse.coo_array(array != 0)
        _, rows, columns = _coordinates(given, name, (m, n))
    inside = (np.minimum(rows, columns) >= 0) & (rows < m) & (columns < n)
    rows, columns = np.asarray(rows)[inside], np.asarray(columns)[inside]
    if not len(rows):
        rows = columns = np.arange(min(m, n))
    if unknowns.is_complex or equations.is_complex:
        pairs = [(a[rows], b[columns]) for a in _parts(equations) for b in _parts(unknowns)]
        rows, columns = np.concatenate(pairs, axis=1)
    return Pattern(max(equations.size, unknowns.size), rows, columns)


def _parts(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat places of each entry's real part, and of its imaginary part if it has one."""
    is_complex = np.repeat([dtype.kind == "c" for dtype in layout.dtypes], layout.sizes)
    real = np.arange(len(is_complex))
    return real, np.where(is_complex, len(real) + np.cumsum(is_complex) - 1, real)


def _band(widths: tuple[Any, Any], size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of a band with the `widths` (lower, upper).

    Some may lie outside.
    """
    if not all(isinstance(width, int | np.integer) and width >= 0 for width in widths):
        raise ValueError(f"The bandwidths in sparsity must be whole numbers >= 0, got {widths}.")
    lower, upper = (min(int(width), size - 1) for width in widths)
    rows = np.repeat(np.arange(size), lower + upper + 1)
    return rows, rows + np.tile(np.arange(-lower, upper + 1), size)
