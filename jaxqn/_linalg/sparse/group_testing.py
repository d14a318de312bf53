"""Finding the pattern of a sparse matrix from products with it, by group testing.

A *candidate* is a row together with a block of columns in which it may have an entry. At first
there is one block of all columns. Each round splits the blocks in four, and gives them random
colours. One product then tests all blocks of a colour: where its result is zero, the row has no
entry in any of them, and those candidates are dropped. When the blocks are single columns, a last
test with a proper colouring leaves only true entries.

Random colours need no knowledge of the pattern. So the cost is about the length of the longest row
times log n, however the unknowns are numbered. This scheme is our own.
"""

from collections.abc import Callable

import numpy as np

from jaxqn._linalg.sparse.colouring import greedy_colours
from jaxqn._linalg.sparse.pattern import Pattern

# Given a colour for each column and a first colour, it returns a row of flags for each of the
# `BATCH` colours from there on: which entries of the product with that colour's columns are not
# zero.
ColourTest = Callable[[np.ndarray, int], np.ndarray]
BATCH = 4

# A row with more candidates than this is read whole, from a product with the transpose. There may
# be at most this many such rows.
LONGEST_ROW, _MOST_LONG_ROWS = 512, 256
# The limits on time and memory: products, and candidates at any time.
MOST_PRODUCTS, MOST_CANDIDATES = 8192, 2**26
_SPLIT = 4
# A test is worth repeating if it left at most this share of the candidates.
_WORTHWHILE_SHARE = 0.9


class _TooDense(Exception):
    """Raised when the search passes one of its limits."""

    pass


def detect(n: int, test: ColourTest, test_rows: ColourTest | None) -> Pattern | None:
    """Return the pattern of an n × n matrix, or None if it is too dense for the limits.

    `test` makes products with the matrix, and `test_rows` with its transpose, if that is possible.
    """
    try:
        return _GroupTests(n, test, test_rows).pattern()
    except _TooDense:
        return None


class _GroupTests:
    """The search.

    Candidate k is the row `_rows[k]` with the block `_blocks[k]` of `_width` columns.
    """

    def __init__(self, n: int, test: ColourTest, test_rows: ColourTest | None) -> None:
        self._n, self._column_test, self._row_test = n, test, test_rows
        self._random, self._products = np.random.default_rng(0), 0
        self._width = _SPLIT ** max(int(np.ceil(np.log(n) / np.log(_SPLIT) - 1e-9)), 1)
        self._rows: np.ndarray = np.arange(n, dtype=np.int32)
        self._blocks: np.ndarray = np.zeros(n, np.int32)
        self._long_rows: np.ndarray = np.zeros(0, np.int32)

    def pattern(self) -> Pattern:
        while self._width > 1:
            least = len(self._rows)
            self._split()
            self._test_blocks(least)
            self._set_long_rows_aside()
        # With no two candidates of a row in one colour, only true entries remain.
        self._drop_ruled_out(greedy_colours(Pattern(self._n, self._rows, self._blocks)))
        rows, columns = [self._rows], [self._blocks]
        if len(self._long_rows):
            assert self._row_test is not None
            colours = np.full(self._n, -1, np.int32)
            colours[self._long_rows] = np.arange(len(self._long_rows))
            which, reached = np.nonzero(self._nonzero_rows(self._row_test, colours))
            rows.append(self._long_rows[which])
            columns.append(reached)
        return Pattern(self._n, np.concatenate(rows), np.concatenate(columns))

    def _split(self) -> None:
        """Replace each candidate by the four quarters of its block."""
        if _SPLIT * len(self._rows) > MOST_CANDIDATES:
            raise _TooDense
        self._width //= _SPLIT
        blocks = (_SPLIT * self._blocks[:, None] + np.arange(_SPLIT, dtype=np.int32)).ravel()
        inside = blocks < self._block_count
        self._rows, self._blocks = np.repeat(self._rows, _SPLIT)[inside], blocks[inside]

    @property
    def _block_count(self) -> int:
        return -(-self._n // self._width)

    def _row_counts(self) -> np.ndarray:
        return np.bincount(self._rows, minlength=self._n)

    def _test_blocks(self, least: int) -> None:
        """Test with random colourings, for as long as that removes a fair share of the candidates.

        There are about two colours for each true candidate of a long row. At least `least`
        candidates are true, since each one before the split had a true part.
        """
        rank = -1 - min(self._n // 100, 32)
        long = np.partition(self._row_counts(), rank)[rank]
        colours = BATCH * -(-max(long // 2, 8) // BATCH)
        if self._block_count <= 3 * colours:
            self._drop_ruled_out(np.arange(self._block_count, dtype=np.int32))
            return
        # The parts of one block never share a colour.
        offsets = self._random.integers(colours, size=(8, self._block_count // _SPLIT + 1))
        for offset in offsets:
            before, block = len(self._rows), np.arange(self._block_count)
            self._drop_ruled_out(((offset[block // _SPLIT] + block) % colours).astype(np.int32))
            if (
                len(self._rows) > _WORTHWHILE_SHARE * before
                or _WORTHWHILE_SHARE * len(self._rows) < least
            ):
                return

    def _drop_ruled_out(self, colours: np.ndarray) -> None:
        """Test with these `colours` of the blocks, and drop the candidates whose product is
        zero."""
        reached = self._nonzero_rows(self._column_test, np.repeat(colours, self._width)[: self._n])
        kept = reached[colours[self._blocks], self._rows]
        self._rows, self._blocks = self._rows[kept], self._blocks[kept]

    def _nonzero_rows(self, test: ColourTest, colours: np.ndarray) -> np.ndarray:
        """Return, for each colour of the columns, the rows in which its product is not zero."""
        count = max(int(colours.max()) + 1, 1)
        self._products += count
        if self._products > MOST_PRODUCTS or count * self._n > 16 * MOST_CANDIDATES:
            raise _TooDense
        return np.concatenate([test(colours, first) for first in range(0, count, BATCH)])

    def _set_long_rows_aside(self) -> None:
        long = self._row_counts() > LONGEST_ROW
        if long.any():
            self._long_rows = np.r_[self._long_rows, np.flatnonzero(long).astype(np.int32)]
            if self._row_test is None or len(self._long_rows) > _MOST_LONG_ROWS:
                raise _TooDense
            kept = ~long[self._rows]
            self._rows, self._blocks = self._rows[kept], self._blocks[kept]
