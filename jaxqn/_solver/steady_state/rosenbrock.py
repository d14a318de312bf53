"""The linearly implicit method ROS34PW2 of Rang and Angermann.

It is L-stable, and of order 3 with any matrix in the place of J, so that may be old or
updated. Stage i solves (I / (gamma h) - J) u_i = F(x + sum a_ij u_j) + sum c_ij u_j / h. If w^T F
and w^T J vanish then so does each w^T u_i, which keeps every linear conservation law.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

GAMMA, STAGES = 0.435866521508459, 4

ALPHA = np.zeros((STAGES, STAGES))
ALPHA[np.tril_indices(STAGES, -1)] = 2 * GAMMA, 0.8445706001536942, -0.1129906423648419, 0, 0, 1
WEIGHTS = np.array([0.2421238070609535, -1.223250583904515, 1.545260255335102, GAMMA])
EMBEDDED = np.array([0.3781090314581937, -0.09604229221242318, 0.5, GAMMA / 2])
COUPLING = GAMMA * np.eye(STAGES)
COUPLING[1, 0], COUPLING[2, :2] = -2 * GAMMA, (-0.9033805701304408, 0.05418067238809533)
COUPLING[3] = WEIGHTS - ALPHA[3]

# The same for the unknowns u, which spare the products with J. The last row of a gives the step.
_INVERSE = np.linalg.inv(COUPLING)
_A, _C = np.vstack([ALPHA, WEIGHTS]) @ _INVERSE, np.eye(STAGES) / GAMMA - _INVERSE
_ERROR = (WEIGHTS - EMBEDDED)[None] @ _INVERSE

Stages = tuple[Array, ...]


def _combined(table: np.ndarray, row: Array | int, stages: Stages) -> Array:
    """Each lane has its own `row`."""
    weights = jnp.take(jnp.asarray(table.T, stages[0].dtype), row, axis=1, mode="clip")
    return sum((weights[j] * u for j, u in enumerate(stages[1:], 1)), weights[0] * stages[0])


def offset(number: Array, stages: Stages) -> Array:
    """Return the way to the point of a stage or, after the last, the whole step."""
    return _combined(_A, number, stages)


def carried(number: Array, stages: Stages) -> Array:
    """Return h times what the earlier stages add to F."""
    return _combined(_C, number, stages)


def error(stages: Stages) -> Array:
    """Return the step, less that of order 2."""
    return _combined(_ERROR, 0, stages)
