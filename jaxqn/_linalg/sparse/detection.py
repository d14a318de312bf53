"""Detecting the sparsity pattern of the Jacobian of a traced function.

`group_testing.py` finds a pattern from products with the Jacobian. This module supplies those
products by autodiff, at random points, since an entry may vanish by chance at x₀ or on one side of
a branch. It runs at once, even while a larger program is being traced. Values that are traced then
are not known, and get random substitutes.

A pattern is cached under a cheap fingerprint, so that a repeated solve does not search again.
"""

import concurrent.futures
import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._jax.caches import LruCache, bounded_jit
from jaxqn._jax.pytree import take_leaves
from jaxqn._jax.sharding import varying_axes
from jaxqn._jax.tracing.traced_function import TracedFunction, is_traced
from jaxqn._linalg.sparse.group_testing import BATCH, LONGEST_ROW, detect
from jaxqn._linalg.sparse.pattern import Pattern
from jaxqn._linalg.vectors import pseudo_random

# Maps a function and x to the product with its Jacobian, or with the transpose.
Linearise = Callable[[TracedFunction, Array, bool], Callable[[Array], Array]]

# The points at which F is examined. An entry behind a branch on a sign, as in upwinding, shows at
# each of the 16 points with random signs with probability ½. So it is missed once in 65,000 times.
_POINTS = 32
_KEPT_PATTERNS = 8
# The number of random colours into which the columns are sorted for a fingerprint.
_COLOURS = 8 * BATCH

_patterns = LruCache(_KEPT_PATTERNS)


def detect_pattern(
    function: TracedFunction,
    linearise: Linearise,
    x0: Any,
    bounds: Any,
    *,
    forward: bool,
    reverse: bool,
) -> Pattern | None:
    """Return the pattern of the Jacobian, or None if it is dense or cannot be found safely.

    `forward` and `reverse` say which modes of autodiff `linearise` can use. The start `x0` and the
    `bounds` guide the choice of points, if they are known.
    """
    unknown = [leaf for leaf in jax.tree.leaves(function) if is_traced(leaf)]
    if any(
        not isinstance(a.dtype, np.dtype) or 8 * a.size > max(x0.size, 128) ** 2 for a in unknown
    ):
        return None  # A random key has no substitute, and so large a matrix is taken to be dense.
    if unknown and not reverse:
        return None  # F holds a loop of unknown length, which might never end for substitutes.
    detector = _Detector(function, linearise, x0, bounds, not forward)
    x64 = jnp.result_type(float) == np.float64

    def find() -> Pattern | None:
        with jax.enable_x64(x64), jax.debug_nans(False), jax.transfer_guard("allow"):
            key = detector.fingerprint()
            return key and _patterns.get(key, lambda: detector.detect(forward and reverse))

    if not varying_axes(x0):
        with jax.core.eval_context():
            return find()
    # JAX's contexts hold for one thread. So another thread is outside the present `shard_map`, and
    # can evaluate F as on one device.
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        return pool.submit(find).result()


class _Detector:
    """The detection for one function. With `transposed`, it uses reverse mode alone."""

    def __init__(
        self, function: TracedFunction, linearise: Linearise, x0: Any, bounds: Any, transposed: bool
    ) -> None:
        leaves = jax.tree.leaves(function)
        traced_types = tuple((a.shape, a.dtype) if is_traced(a) else None for a in leaves)
        self._known = take_leaves(function, [traced_type is None for traced_type in traced_types])[
            0
        ]
        self._static_part = (
            linearise,
            jax.tree.structure(function),
            traced_types,
            tuple(sorted(varying_axes(x0))),
        )
        self._start = None if is_traced(x0) else np.asarray(x0)
        self._bounds = None if bounds is None or is_traced(bounds) else bounds
        self._n, self._dtype, self._transposed = x0.size, x0.dtype, transposed
        self._colours = np.random.default_rng(1).integers(_COLOURS, size=self._n, dtype=np.int32)
        self._point = functools.lru_cache(1)(self._new_point)

    def _new_point(self, number: int) -> np.ndarray:
        """Return the random point with this `number`, within the bounds.

        Points with odd numbers have entries of either sign. Those with the numbers 2, 6, 10, ...
        are near x₀, if that is known. The others are positive, in several orders of magnitude.
        """
        random = np.random.default_rng(number)
        x = random.uniform(-1 if number % 4 else 0.1, 1, self._n)
        if self._start is not None and number % 4 == 2:
            x = self._start * (1 + 0.1 * x) + np.where(self._start == 0, 0.01 * x, 0)
        elif number % 2 == 0:
            x = np.abs(x) * 100.0 ** (number % 3 - 1 if number else 0)
        if self._bounds is not None:
            lower, upper = map(np.asarray, self._bounds)
            room = np.minimum(upper - lower, 1) * random.uniform(0.1, 0.9, self._n)
            x = np.where(x <= lower, lower + room, np.where(x >= upper, upper - room, x))
        return x.astype(self._dtype)

    def _sample_rows(self, number: int, first: int = 0, integers: int = 0) -> np.ndarray:
        """Return the nonzero rows of the products at point `number`, for a batch of random colours.

        `first` is the first of those colours, and `integers` the seed of the substitutes for
        integers.
        """
        inputs = self._known, self._point(number), self._colours, first, number, integers
        return np.asarray(_compiled_nonzero_rows(self._static_part, self._transposed, *inputs))

    def fingerprint(self) -> Any:
        """Return a key that tells this pattern from others of the same program, or None if it is
        dense.

        Three single columns show whether it is dense. The key hashes the nonzero rows of a product
        for each random colour. A new entry could hide behind another of its colour, so the key also
        hashes where the arrays that F reads are zero.
        """
        colours = np.full(self._n, -1, np.int32)
        colours[np.array([2, 7, 9]) * self._n // 11] = range(3)
        inputs = self._known, self._point(0), colours, 0, 0, 0
        reached = np.asarray(
            _unoptimised_nonzero_rows(self._static_part, self._transposed, *inputs)
        )
        if np.median(reached[:3].sum(axis=1)) > LONGEST_ROW // 2:
            return None
        digest = hashlib.sha1()
        for first in range(0, _COLOURS, BATCH):
            digest.update(np.packbits(self._sample_rows(0, first)).tobytes())
        for leaf in self._known:
            kind = getattr(jax.typeof(leaf).dtype, "kind", "?")
            if kind in "biufc":
                digest.update(
                    (np.asarray(leaf) != 0 if kind in "fc" else np.asarray(leaf)).tobytes()
                )
        return self._static_part, self._n, digest.digest()

    def detect(self, both_modes: bool) -> Pattern | None:
        """Return the pattern, or None if it is too dense or depends on traced integers."""
        self._known = jax.device_put(self._known)
        seen = [self._sample_rows(number) for number in range(_POINTS)]
        if not np.array_equal(seen[0], self._sample_rows(0, integers=1)):
            return None
        # If one point shows all that the others do, as for a smooth F, it is enough. The point near
        # x₀ is preferred, as it is the likeliest to be in the domain of F.
        everywhere = np.any(seen, axis=0)
        numbers = [i for i in (2, 0) if np.array_equal(seen[i], everywhere)][:1] or range(_POINTS)
        points = {number: jnp.asarray(self._point(number)) for number in numbers}

        def test(transposed: bool, colours: np.ndarray, first: int) -> np.ndarray:
            parts = (
                _compiled_nonzero_rows(
                    self._static_part, transposed, self._known, x, colours, first, number, 0
                )
                for number, x in points.items()
            )
            return functools.reduce(np.logical_or, map(np.asarray, parts))

        other = functools.partial(test, True) if both_modes else None
        pattern = detect(self._n, functools.partial(test, self._transposed), other)
        return pattern.transposed() if pattern is not None and self._transposed else pattern


def _nonzero_rows(
    static_part: Any,
    transposed: bool,
    known: list[Array],
    x: Array,
    colours: Array,
    first: Array,
    number: Array,
    integers: Array,
) -> Array:
    """Return the nonzero rows of the product for each of `BATCH` colours. NaN counts as zero.

    `known` are the leaves of the function that are not traced, and the others get substitutes.
    """
    linearise, structure, traced_types, axes = static_part
    given, seed = iter(known), jnp.int32(number)
    leaves = [
        next(given)
        if traced_type is None
        else _random_substitute(
            traced_type[0], traced_type[1], len(x), seed, jnp.int32(integers), i
        )
        for i, traced_type in enumerate(traced_types)
    ]
    # Weights of many sizes make it unlikely that two columns cancel.
    weights = jnp.exp2(8 * pseudo_random(x, seed))
    wanted = jnp.int32(first) + jnp.arange(BATCH, dtype=jnp.int32)
    seeds = jnp.where(colours[None] == wanted[:, None], weights[None], 0)

    def products(seeds: Array) -> Array:
        return jax.vmap(linearise(jax.tree.unflatten(structure, leaves), x, transposed))(seeds)

    # An F that was traced under `shard_map` names its mesh axes. A `vmap` of size 1 provides each.
    for axis in axes:
        products, seeds = jax.vmap(products, axis_name=axis), seeds[None]
    return jnp.abs(products(seeds)).reshape(BATCH, -1) > 0


_compiled_nonzero_rows = bounded_jit(_nonzero_rows, static=2)
# For the test of density. A dense F gets no other, so compiling would be nearly all of its time.
_unoptimised_nonzero_rows = bounded_jit(
    _nonzero_rows, static=2, compiler_options={"xla_backend_optimization_level": 0}
)


def _random_substitute(
    shape: tuple[int, ...], dtype: np.dtype, n: int, number: Array, integers: Array, place: int
) -> Array:
    """Return random values for the traced leaf at this `place`, for use at the point `number`.

    Reals are positive at even points. Integers lie below n, so that they could be indices.
    """
    seed = (integers if dtype.kind in "iu" else number) + 2 * _POINTS * place
    values = pseudo_random(jnp.zeros(int(np.prod(shape)), jnp.float32), seed).reshape(shape)
    if dtype.kind == "b":
        return values > 0
    if dtype.kind in "iu":
        return (jnp.abs(values) * n).astype(dtype) if shape else (integers + 2).astype(dtype)
    return lax.select(number % 2 == 0, jnp.abs(values), values).astype(dtype)
