"""The coefficients of ROS34PW2, a linearly implicit Runge-Kutta method with four stages.

A step of length h from x solves, for i = 1, ..., 4,

    (I / (γh) − J) uᵢ = F(x + Σⱼ aᵢⱼuⱼ) + Σⱼ cᵢⱼuⱼ / h,

with sums over the earlier stages, and goes to x + Σᵢ mᵢuᵢ. An embedded method of order 2 estimates
the error.

The method is L-stable, so a very long step is stable and acts like Newton's method. It is a
W-method: its order is 3 with any matrix in place of J, so that may be old or approximate. And if
wᵀF = 0 and wᵀJ = 0, then every wᵀuᵢ = 0, so it keeps each linear conservation law.

References:
    Rang and Angermann, New Rosenbrock W-methods of order 3 for partial differential algebraic
        equations of index 1, BIT Numerical Mathematics 45 (2005), 761-787.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

GAMMA, STAGES = 0.435866521508459, 4

# The published form of the method: αᵢⱼ, the weights bᵢ, the embedded weights, and γᵢⱼ.
ALPHA = np.zeros((STAGES, STAGES))
ALPHA[np.tril_indices(STAGES, -1)] = 2 * GAMMA, 0.8445706001536942, -0.1129906423648419, 0, 0, 1
WEIGHTS = np.array([0.2421238070609535, -1.223250583904515, 1.545260255335102, GAMMA])
EMBEDDED = np.array([0.3781090314581937, -0.09604229221242318, 0.5, GAMMA / 2])
COUPLING = GAMMA * np.eye(STAGES)
COUPLING[1, 0], COUPLING[2, :2] = -2 * GAMMA, (-0.9033805701304408, 0.05418067238809533)
COUPLING[3] = WEIGHTS - ALPHA[3]

# The form above, which needs no products with J. The last row of `_A` holds the mᵢ.
_INVERSE = np.linalg.inv(COUPLING)
_A, _C = np.vstack([ALPHA, WEIGHTS]) @ _INVERSE, np.eye(STAGES) / GAMMA - _INVERSE
_ERROR = (WEIGHTS - EMBEDDED)[None] @ _INVERSE

# The vectors uᵢ. Those that are not yet computed are zero.
Stages = tuple[Array, ...]


def _combine(table: np.ndarray, row: Array | int, stages: Stages) -> Array:
    """Return Σⱼ table[row, j] uⱼ. Each lane has its own `row`."""
    weights = jnp.take(jnp.asarray(table.T, stages[0].dtype), row, axis=1, mode="clip")
    return sum((weights[j] * u for j, u in enumerate(stages[1:], 1)), weights[0] * stages[0])


def offset(index: Array, stages: Stages) -> Array:
    """Return Σⱼ aᵢⱼuⱼ for the stage with this `index`, from 0. With 4, return the whole step."""
    return _combine(_A, index, stages)


def coupling_term(index: Array, stages: Stages) -> Array:
    """Return Σⱼ cᵢⱼuⱼ for the stage with this `index`, from 0."""
    return _combine(_C, index, stages)


def error(stages: Stages) -> Array:
    """Return the difference between the step and that of the embedded method."""
    return _combine(_ERROR, 0, stages)
