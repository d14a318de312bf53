"""A substitute for factors where they would not fit into memory: LGMRES on the stored matrix."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._linalg.gmres import gmres
from jaxqn._linalg.sparse.pattern import Pattern, take
from jaxqn._linalg.sparse.triplets import Triplets

# Short cycles keep the orthogonalisation as cheap as the products.
_RESTART, _RECYCLED = 10, 2
_MOST_PRODUCTS = 10_000
# A diagonal entry of the equilibrated matrix that is below this is not used to precondition.
_WEAK = 1e-3


class Iterative:
    """A `Factoriser` whose "factors" are the entries themselves.

    The diagonal is its preconditioner.

    Its products are with the stored matrix, so they cost no evaluation of F.
    """

    def __init__(self, pattern: Pattern) -> None:
        self._pattern, self.size = pattern, len(pattern)
        on_diagonal = np.flatnonzero(pattern.rows == pattern.columns)
        self._diagonal = np.full(pattern.n, len(pattern), np.int32)
        self._diagonal[pattern.rows[on_diagonal]] = on_diagonal

    def factorise(self, values: Array) -> Array:
        return values

    def solve(self, values: Array, b: Array, transposed: bool) -> Array:
        matrix, diagonal = Triplets.on(self._pattern, values), take(values, self._diagonal)
        product = matrix.transposed_times if transposed else matrix.times
        scales = 1 / jnp.where(jnp.abs(diagonal) < _WEAK, 1, diagonal)
        run = gmres(
            lambda v: product(scales * v),
            b,
            rtol=float(jnp.finfo(b.dtype).eps) ** 0.6,
            restart=_RESTART,
            limit=_MOST_PRODUCTS,
            recycled=_RECYCLED,
        )
        return scales * run.x
