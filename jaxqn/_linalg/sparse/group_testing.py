"""Finding a pattern by group testing.

A candidate is a row and a block of columns in which it may have an entry. Blocks get colours, and
one product probes all blocks of a colour: where it is zero, those candidates fall. The blocks are
split in four until they are single columns. Random colours need no colouring of a pattern that is
not yet known, so the cost is the same however the unknowns are numbered.
"""

from collections.abc import Callable

import numpy as np

from jaxqn._linalg.sparse.colouring import greedy_colours
from jaxqn._linalg.sparse.pattern import Pattern

# Maps a colour for each column, and a first colour, to the rows that each of the next `BATCH`
# colours reaches.
ColourTest = Callable[[np.ndarray, int], np.ndarray]
BATCH = 4

# A row with more candidates is read whole, in reverse mode, and so are at most this many rows.
LONGEST_ROW, _MOST_LONG_ROWS = 512, 256
# The limits on time and memory: products, and candidates at any time.
MOST_PRODUCTS, MOST_CANDIDATES = 8192, 2**26
_SPLIT = 4
# A round of tests pays if it leaves at most this share of the candidates.
_WORTHWHILE_SHARE = 0.9


class _TooDense(Exception):
    pass


def detect(n: int, probe: ColourTest, probe_rows: ColourTest | None) -> Pattern | None:
    """Return the pattern that `probe` shows, or None if it passes a limit.

    `probe_rows` is the probe of the transpose, if there is one.
    """
    try:
        return _GroupTests(n, probe, probe_rows).pattern()
    except _TooDense:
        return None


class _GroupTests:
    def __init__(self, n: int, probe: ColourTest, probe_rows: ColourTest | None) -> None:
        self._n, self._probe, self._probe_rows = n, probe, probe_rows
        self._random, self._products = np.random.default_rng(0), 0
        self._width = _SPLIT ** max(int(np.ceil(np.log(n) / np.log(_SPLIT) - 1e-9)), 1)
        self._rows: np.ndarray = np.arange(n, dtype=np.int32)
        self._blocks: np.ndarray = np.zeros(n, np.int32)
        self._long_rows: np.ndarray = np.zeros(0, np.int32)

    def pattern(self) -> Pattern:
        while self._width > 1:
            least = len(self._rows)
            self._split()
            self._thin_out(least)
            self._set_long_rows_aside()
        # With no two candidates of a row in one colour, only true entries remain.
        self._test(greedy_colours(Pattern(self._n, self._rows, self._blocks)))
        rows, columns = [self._rows], [self._blocks]
        if len(self._long_rows):
            assert self._probe_rows is not None
            colours = np.full(self._n, -1, np.int32)
            colours[self._long_rows] = np.arange(len(self._long_rows))
            which, reached = np.nonzero(self._reached(self._probe_rows, colours))
            rows.append(self._long_rows[which])
            columns.append(reached)
        return Pattern(self._n, np.concatenate(rows), np.concatenate(columns))

    def _split(self) -> None:
        if _SPLIT * len(self._rows) > MOST_CANDIDATES:
            raise _TooDense
        self._width //= _SPLIT
        blocks = (_SPLIT * self._blocks[:, None] + np.arange(_SPLIT, dtype=np.int32)).ravel()
        inside = blocks < self._count
        self._rows, self._blocks = np.repeat(self._rows, _SPLIT)[inside], blocks[inside]

    @property
    def _count(self) -> int:
        return -(-self._n // self._width)

    def _row_counts(self) -> np.ndarray:
        return np.bincount(self._rows, minlength=self._n)

    def _thin_out(self, least: int) -> None:
        """Test with about two colours for each true candidate of a row, while that pays.

        About `least` candidates are true for certain: one part of each before the split.
        """
        rank = -1 - min(self._n // 100, 32)
        long = np.partition(self._row_counts(), rank)[rank]
        colours = BATCH * -(-max(long // 2, 8) // BATCH)
        if self._count <= 3 * colours:
            self._test(np.arange(self._count, dtype=np.int32))
            return
        # The parts of one block never share a colour.
        offsets = self._random.integers(colours, size=(8, self._count // _SPLIT + 1))
        for offset in offsets:
            before, block = len(self._rows), np.arange(self._count)
            self._test(((offset[block // _SPLIT] + block) % colours).astype(np.int32))
            if (
                len(self._rows) > _WORTHWHILE_SHARE * before
                or _WORTHWHILE_SHARE * len(self._rows) < least
            ):
                return

    def _test(self, colours: np.ndarray) -> None:
        """Drop the candidates that a product with the colour of their block rules out."""
        reached = self._reached(self._probe, np.repeat(colours, self._width)[: self._n])
        kept = reached[colours[self._blocks], self._rows]
        self._rows, self._blocks = self._rows[kept], self._blocks[kept]

    def _reached(self, probe: ColourTest, colours: np.ndarray) -> np.ndarray:
        count = max(int(colours.max()) + 1, 1)
        self._products += count
        if self._products > MOST_PRODUCTS or count * self._n > 16 * MOST_CANDIDATES:
            raise _TooDense
        return np.concatenate([probe(colours, first) for first in range(0, count, BATCH)])

    def _set_long_rows_aside(self) -> None:
        long = self._row_counts() > LONGEST_ROW
        if long.any():
            self._long_rows = np.r_[self._long_rows, np.flatnonzero(long).astype(np.int32)]
            if self._probe_rows is None or len(self._long_rows) > _MOST_LONG_ROWS:
                raise _TooDense
            kept = ~long[self._rows]
            self._rows, self._blocks = self._rows[kept], self._blocks[kept]
