"""Stiff reaction networks: ten species, and seven reversible bindings that keep three totals."""

from typing import Any

import numpy as np
import scipy.linalg

# Each row holds two species that bind, and their product.
_LEFT, _RIGHT, _PRODUCT = np.transpose(
    [(0, 1, 3), (1, 2, 4), (0, 2, 5), (3, 2, 6), (0, 0, 7), (4, 1, 8), (6, 0, 9)]
)
_CHANGES = (np.eye(10)[_PRODUCT] - np.eye(10)[_LEFT] - np.eye(10)[_RIGHT]).T
# A column for each of the first three species, with its count in every species.
LAWS = scipy.linalg.null_space(_CHANGES.T)
LAWS = np.round(LAWS @ np.linalg.inv(LAWS[:3]))


def network(x: Any, rates: Any) -> Any:
    return _CHANGES @ (rates[0] * x[_LEFT] * x[_RIGHT] - rates[1] * x[_PRODUCT])


def draw(count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return rates whose speeds span six orders, and starts with only the first three species."""
    random = np.random.default_rng(seed)
    rates = 10 ** (random.uniform(-3, 3, (count, 1, 7)) + random.uniform(-1, 1, (count, 2, 7)))
    return rates, np.pad(random.uniform(0.5, 2, (count, 3)), ((0, 0), (0, 7)))
