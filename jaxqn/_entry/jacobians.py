"""What the user says of the Jacobian: a function for it, or its pattern."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqn._entry.arguments import Arguments
from jaxqn._entry.blackbox import Blackbox
from jaxqn._entry.options import Options
from jaxqn._entry.patterns import given_pattern, is_sparse, triplets
from jaxqn._entry.settings import flat_bounds, flat_matrix
from jaxqn._entry.sparsity import detected_in_jacobian, sparsity_for
from jaxqn._plumbing.layout import Layout
from jaxqn._plumbing.staging import Staged, is_traced, stage
from jaxqn._sparse.analysis import Sparsity
from jaxqn._sparse.pattern import Pattern, take


@dataclasses.dataclass(frozen=True)
class JacobianSource:
    """The options `jacobian` and `sparsity`, for the flat start `x0` and the layouts of x and F."""

    options: Options
    layouts: tuple[Layout, Layout]
    x0: Array
    holes: Arguments
    arrays: Sequence[Any]

    def sparsity(self, function: Staged | None, *, on_host: bool) -> Sparsity | None:
        """Return the pattern that is given, or that of a `jacobian` function, if there is one."""
        options, pattern = self.options, None
        if options.has_pattern:
            pattern = given_pattern(options.sparsity, self.layouts[0])
        elif callable(options.jacobian) and options.wants_detection(self.x0.size):
            pattern = self._pattern_of_function()
        return (
            sparsity_for(options, pattern, function, self.x0, on_host=on_host) if pattern else None
        )

    def _pattern_of_function(self) -> Pattern | None:
        function, unknowns = self.options.jacobian, self.layouts[0]
        if isinstance(function, Blackbox):
            if is_traced((self.x0, self.arrays)):
                return None
            x, arrays = jax.tree.map(np.array, (self.x0, self.arrays))
            matrix = function.f(unknowns.unflatten(x), *self.holes.join(arrays))
            return given_pattern(matrix, unknowns, "jacobian") if is_sparse(matrix) else None

        def entries(x: Array, *arrays: Array) -> Any:
            matrix = function(unknowns.unflatten(x), *self.holes.join(arrays))
            return triplets(matrix, unknowns) if is_sparse(matrix) else None

        bounds = flat_bounds(self.options.bounds, unknowns)
        return detected_in_jacobian(stage(entries, self.x0, *self.arrays), self.x0, bounds)

    def staged(self, sparsity: Sparsity | None) -> Staged | None:
        if not callable(self.options.jacobian):
            return None
        return stage(lambda x, *arrays: self.at(x, arrays, sparsity), self.x0, *self.arrays)

    def at(self, x: Any, arrays: Sequence[Any], sparsity: Sparsity | None) -> Any:
        """Return the function's matrix or, with a `sparsity`, its entries there or `Triplets`."""
        function, unknowns = self.options.jacobian, self.layouts[0]
        x, args = unknowns.unflatten(x), self.holes.join(arrays)
        pattern, leaf = sparsity.pattern if sparsity else None, jax.tree.structure(0)
        if isinstance(function, Blackbox):
            if pattern is not None:
                vector = Layout(leaf, ((len(pattern),),), (unknowns.dtype,))
                return function.shaped(vector, "Jacobian", x, args, pattern)[0]
            size, dtype = sum(unknowns.sizes), np.result_type(*unknowns.dtypes)
            square = Layout(leaf, ((size, size),), (dtype,))
            return flat_matrix(function.shaped(square, "Jacobian", x, args)[0], self.layouts)
        matrix = function(x, *args)
        if pattern is None:
            return flat_matrix(matrix, self.layouts)
        if is_sparse(matrix):
            return triplets(matrix, unknowns)
        dense = jax.numpy.asarray(flat_matrix(matrix, self.layouts))
        return take(dense.reshape(-1), pattern.rows * pattern.n + pattern.columns)
