"""Eigenvalues and eigenvectors of a dense covariance."""

from functools import partial

import numpy as np
import scipy.linalg

from glskf_dist.linalg.threads import at_once, passes_of, thread_count

SHORTEST_HALF = 32  # rows, from which two problems of half the size repay the folding


def _eigh(*pencil: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return scipy.linalg.eigh(*pencil) if len(pencil) > 1 else np.linalg.eigh(pencil[0])


def eigenpairs(*pencil: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ascending eigenvalues, and eigenvectors as columns, of a matrix and perhaps a positive definite metric.

    The eigenvectors of stationary kernels are even or odd, which leaves two problems of half the size.
    """
    size = len(pencil[0])
    half = size // 2
    if half < SHORTEST_HALF or not all(np.array_equal(matrix, matrix[::-1, ::-1]) for matrix in pencil):
        return _eigh(*pencil)

    def solve_half(sign: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        scale = np.where(np.arange(count) < half, 1, 0.5**0.5)  # a middle index is its own mirror image
        folded = (matrix[:count, :count] + sign * matrix[:count, ::-1][:, :count] for matrix in pencil)
        own, halves = _eigh(*(matrix * np.outer(scale, scale) for matrix in folded))
        whole = np.zeros((size, count))
        whole[:count] = halves * (scale * 0.5**0.5)[:, None]
        return own, whole + sign * whole[::-1]

    jobs = [partial(solve_half, 1, size - half), partial(solve_half, -1, half)]
    found = at_once(jobs) if thread_count(size**2 * passes_of(size)) > 1 else [job() for job in jobs]
    values, vectors = zip(*found, strict=True)
    order = np.argsort(np.concatenate(values), kind="stable")
    return np.concatenate(values)[order], np.hstack(vectors)[:, order]
