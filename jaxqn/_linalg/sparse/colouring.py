"""Colouring: how to get all entries of a sparse Jacobian from a few products with it.

Columns that share no row get the same *colour*. If v is the sum of the unit vectors of one colour,
each entry of J v comes from only one of those columns. So the number of products is the number of
colours, which for a mesh does not depend on n.

A long row would force a different colour on each of its columns. Such rows are instead read from
products Jᵀv, by reverse mode, with the same method for the transpose.

References:
    Curtis, Powell and Reid, On the estimation of sparse Jacobian matrices, Journal of the Institute
        of Mathematics and its Applications 13 (1974), 117-120.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._jax.loops import fori_loop
from jaxqn._linalg.sparse.pattern import Pattern, constant, take

Product = Callable[[Array], Array]

# Products taken at once. They share the work on F itself, and each takes the memory of one F.
_AT_ONCE = 16


def greedy_colours(pattern: Pattern) -> np.ndarray:
    """Give each column the least colour that no earlier column with a common row has.

    An empty column gets −1.
    """
    # First try the colours j mod m, where m is the length of the longest row. That suits any band,
    # needs no loop in Python, and if it is valid, no colouring has fewer colours.
    fewest = max(int(pattern.row_counts.max()), 1)
    if len(Pattern(pattern.n, pattern.rows, pattern.columns % fewest)) == len(pattern):
        filled = np.bincount(pattern.columns, minlength=pattern.n) > 0
        return np.where(filled, np.arange(pattern.n, dtype=np.int32) % fewest, -1)
    by_column = pattern.transposed()
    rows, starts = by_column.columns.tolist(), by_column.starts.tolist()
    used, colours = [0] * pattern.n, [-1] * pattern.n
    for column in np.flatnonzero(by_column.row_counts).tolist():
        own, taken = rows[starts[column] : starts[column + 1]], 0
        for row in own:
            taken |= used[row]
        free = ~taken & (taken + 1)
        for row in own:
            used[row] |= free
        colours[column] = free.bit_length() - 1
    return np.array(colours, np.int32)


class Colouring:
    """The colours of the columns, and of the rows that are read by reverse mode.

    Attributes:
        columns: The colour of each column, for forward mode or differences, or −1 if it needs none.
        rows: The colour of each row that is read by reverse mode, and −1 for the others.
    """

    def __init__(self, pattern: Pattern, *, forward: bool, reverse: bool) -> None:
        counts, self.pattern = pattern.row_counts, pattern
        backwards = np.full(pattern.n, not forward)
        if forward and reverse:
            ranked = np.sort(counts)[::-1]
            # Reading the k longest rows in reverse costs up to k products, and leaves at least as
            # many colours as the next row is long. Any k > 0 also pays for a second copy of F.
            costs = np.arange(pattern.n) + ranked + np.minimum(np.arange(pattern.n), 1) * _AT_ONCE
            backwards = counts > ranked[np.argmin(costs)]
        ours, rows, columns = ~backwards[pattern.rows], pattern.rows, pattern.columns
        self.columns = greedy_colours(Pattern(pattern.n, rows[ours], columns[ours]))
        self.rows = greedy_colours(Pattern(pattern.n, columns[~ours], rows[~ours]))

    @property
    def count(self) -> int:
        """The number of products for one Jacobian."""
        return int(self.columns.max() + self.rows.max()) + 2

    def entry_colours(self) -> np.ndarray:
        """Return the column colour whose product gives each entry, or −1 if reverse mode gives
        it."""
        pattern = self.pattern
        return np.where(self.rows[pattern.rows] < 0, self.columns[pattern.columns], -1)

    def values(self, x: Array, times: Product, transposed_times: Product) -> Array:
        """Return the entries of a matrix, given its products. x shows the type of their vectors."""
        pattern = self.pattern
        values = jnp.zeros(len(pattern), x.dtype)
        values = _read(values, x, times, self.columns, self.entry_colours(), pattern.rows)
        colours = self.rows[pattern.rows]
        return _read(values, x, transposed_times, self.rows, colours, pattern.columns)


def colour_vectors(colours: np.ndarray, wanted: Array, x: Array) -> Array:
    """Return a row like x for each `wanted` colour: the sum of the unit vectors of that colour."""
    return (constant(colours)[None] == wanted[:, None]).astype(x.dtype) + jnp.zeros_like(x)[None]


def _read(
    values: Array,
    x: Array,
    product: Product,
    seeds: np.ndarray,
    colours: np.ndarray,
    places: np.ndarray,
) -> Array:
    """Fill in the entries of `values` that come from `product`.

    `seeds` has the colour of each entry of the vector to multiply. For each entry of the matrix,
    `colours` has the colour whose product holds it, or −1, and `places` its index in that product.
    """
    count = int(seeds.max()) + 1
    if not count:
        return values
    batches = -(-count // _AT_ONCE)
    size = -(-count // batches)
    index, batch_of = colours % size * len(x) + places, colours // size

    def read(batch: Array, values: Array) -> Array:
        wanted = batch * size + jnp.arange(size, dtype=jnp.int32)
        found = take(jax.vmap(product)(colour_vectors(seeds, wanted, x)).reshape(-1), index)
        return jnp.where(constant(batch_of) == batch, found, values)

    if batches == 1:
        return read(jnp.int32(0), values)
    return fori_loop(batches, read, values + jnp.zeros_like(x[0]))
