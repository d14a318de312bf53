"""The paper in plain NumPy: explicit B, explicit index sets, and a new solve at every step."""

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree


def volume(vectors):
    """The square root of the Gram determinant of the normalised vectors."""
    units = np.array([v / np.linalg.norm(v) for v in vectors])
    return np.prod(np.linalg.svd(units, compute_uv=False)) * (len(units) <= units.shape[1])


def stability(points):
    """The volume of the edges of a minimum spanning tree; zero if a point is repeated."""
    points = np.array(points)
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    if np.any(distances + np.eye(len(points)) == 0):
        return 0.0
    # SciPy reads tiny entries of a dense matrix as missing edges.
    tree = minimum_spanning_tree(distances / distances[distances > 0].min())
    return volume([points[i] - points[j] for i, j in zip(*tree.nonzero(), strict=True)])


def remainder(s, others):
    if not others:
        return s
    q = np.linalg.qr(np.transpose(others))[0]
    return s - q @ (q.T @ s)


def select(method, xs, kept, sigma, memory):
    """Return c_k and the kept steps, newest first. Step i leads from xs[i] to xs[i + 1]."""
    k = len(xs) - 2

    def step(i):
        return xs[i + 1] - xs[i]

    older = [i for i in kept if i > k - memory]
    if method == "broyden":
        older = []
    elif method == "gay-schnabel":
        c = remainder(step(k), [step(i) for i in older])
        older = older if np.linalg.norm(c) > sigma * np.linalg.norm(step(k)) else []
    elif method == "multipoint-secant":
        units = np.transpose([step(i) / np.linalg.norm(step(i)) for i in [k, *older]])
        diagonal = dict(zip(older, np.abs(np.diag(np.linalg.qr(units)[1]))[1:], strict=True))
        while np.prod([diagonal[i] ** 2 for i in older]) < sigma**2:
            older.remove(min(older, key=diagonal.get))
    else:
        while older and stability(xs[older[-1] :]) < sigma:
            older.pop()
    return remainder(step(k), [step(i) for i in older]), [k, *older]


def iterates(f, x0, method, steps, *, sigma=0.1, memory=None, eta=None):
    """Algorithm 2 from B = I. Return the iterates and the evaluations spent to reach each."""
    xs, counts, kept = [np.array(x0, float)], [1], []
    value, matrix = f(xs[0]), np.eye(len(x0))
    first = np.linalg.norm(value)
    for k in range(steps):
        size, p = np.linalg.norm(value), np.linalg.solve(matrix, -value)
        slack = first / (k + 1) ** 2 if eta is None else eta(k)
        length, trial, count = 1.0, f(xs[-1] + p), counts[-1] + 1
        if np.linalg.norm(trial) > 0.9 * size - 1e-3 * p @ p:
            while np.linalg.norm(trial) > size - 1e-3 * length**2 * p @ p + slack * size:
                length *= 0.1
                trial, count = f(xs[-1] + length * p), count + 1
        xs.append(xs[-1] + length * p)
        counts.append(count)
        c, kept = select(method, xs, kept, sigma, memory or len(x0))
        matrix = matrix + np.outer(trial - value - matrix @ (xs[-1] - xs[-2]), c) / (c @ c)
        value = trial
    return np.array(xs), counts
