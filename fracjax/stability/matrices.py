"""Many small linear problems at once. One that is singular or not finite gives NaN, and does not stop the others."""

import numpy as np


def solved(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(n, d, d) and (n, d, k) give (n, d, k)."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        result = np.full(right.shape, np.nan, np.result_type(matrices, right))
        usable = np.isfinite(matrices).all(axis=(1, 2))
        usable[usable] = np.linalg.slogdet(matrices[usable])[0] != 0
        result[usable] = np.linalg.solve(matrices[usable], right[usable])
        return result


def eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """(n, d), complex."""
    result, usable = np.full(matrices.shape[:-1], np.nan, complex), np.isfinite(matrices).all(axis=(1, 2))
    result[usable] = np.linalg.eigvals(matrices[usable])
    return result


def radius_bound(positive: np.ndarray) -> np.ndarray:
    """(n,) at least the spectral radius of matrices with no negative entry, and near it in any units (Collatz)."""
    vector, bound = np.ones(positive.shape[:-1]), np.full(len(positive), np.inf)
    for _ in range(8):
        image = np.einsum("nij,nj->ni", positive, vector)
        bound = np.fmin(bound, (image / vector).max(axis=1))
        vector = np.sqrt(vector * (image + 1e-6 * bound[:, None] * vector + 1e-300))  # a mean, so that no ring cycles
        vector /= vector.max(axis=1, keepdims=True)
    return bound
