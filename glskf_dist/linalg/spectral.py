"""An invertible stand-in for a sum of Kronecker products on a complete grid.

Axis 0, the coupled axis, keeps a full covariance in every term. Each other axis is rotated into one basis
that nearly diagonalises all terms. A column of the rotated tensor then has the covariance
sum_q strength[q] * coupled[q], and columns with a like mix of terms share one inverse.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise

import numpy as np

from glskf_dist.linalg.arrays import Array, beside, cosine_transform, dot, namespace
from glskf_dist.linalg.cg import conjugate_gradients
from glskf_dist.linalg.covariance import Covariance, Stationary, to_dense
from glskf_dist.linalg.operators import Dense, mode_product

EIGEN_LIMIT = 640  # a longer axis must be stationary, and gets the cosine basis
MIXES = 24
FEW_CHANNELS = 4


class Basis:
    """Orthonormal vectors along one axis: the eigenvectors of `matrix`, or cosines on a long axis."""

    def __init__(self, matrix: Covariance, like: Array) -> None:
        self.size = matrix.shape[0]
        self.vectors: Array = np.linalg.eigh(to_dense(matrix))[1] if self.size <= EIGEN_LIMIT else None
        if self.vectors is not None:
            self.operators = Dense(self.vectors.T, like), Dense(self.vectors, like)

    def spectrum(self, covariance: Covariance) -> np.ndarray:
        """The diagonal of `covariance` in this basis."""
        if self.vectors is not None:
            return np.maximum(((to_dense(covariance) @ self.vectors) * self.vectors).sum(axis=0), 0.0)
        return np.maximum(_cosine_diagonal(covariance), 0.0)

    def rotate(self, tensor: Array, axis: int, back: bool) -> Array:
        if self.size == 1:
            return tensor
        if self.vectors is None:
            return cosine_transform(tensor, axis, inverse=back)
        return mode_product(self.operators[back], tensor, axis)


def _cosine_diagonal(covariance: Stationary) -> np.ndarray:
    """c_k' T c_k for every DCT-II vector c_k, from the vectors' autocorrelations in closed form."""
    size, lags = covariance.size, np.arange(len(covariance.column))
    both_sides = covariance.column * np.where(lags > 0, 2.0, 1.0)
    diagonal = np.fft.rfft(both_sides * (1 - lags / size), 2 * size).real[:size]
    sines = -np.fft.rfft(both_sides, 2 * size).imag[1:size]
    diagonal[1:] -= sines / (size * np.sin(np.pi * np.arange(1, size) / size))
    return diagonal


def invert_lower(lower: np.ndarray) -> np.ndarray:
    """The inverse of a triangular matrix, by halves.

    SciPy has this, but on a second pool of BLAS threads. Calling the two pools in turn makes both many times slower.
    """
    half = len(lower) // 2
    if half < 24:
        return np.tril(np.linalg.inv(lower))
    inverse = np.zeros_like(lower)
    inverse[:half, :half], inverse[half:, half:] = invert_lower(lower[:half, :half]), invert_lower(lower[half:, half:])
    inverse[half:, :half] = -inverse[half:, half:] @ lower[half:, :half] @ inverse[:half, :half]
    return inverse


def _group_mixes(shares: np.ndarray) -> np.ndarray:
    """A label for each row of `shares`: a few rounds of k-means from far-apart rows."""
    points = np.log(shares + 3e-3).astype(np.float32)
    some = points[:: len(points) // 20_000 + 1]
    centres, distance = [points[-1]], ((some - points[-1]) ** 2).sum(axis=1)
    while len(centres) < MIXES and distance.max() > 1e-6:
        centres.append(some[distance.argmax()])
        distance = np.minimum(distance, ((some - centres[-1]) ** 2).sum(axis=1))
    means = np.array(centres)
    for _ in range(3):
        labels = ((means**2).sum(axis=1) - 2 * some @ means.T).argmin(axis=1)
        means = np.array([some[labels == label].mean(axis=0) for label in np.unique(labels)])
    return np.unique(((means**2).sum(axis=1) - 2 * points @ means.T).argmin(axis=1), return_inverse=True)[1]


class SpectralCovariance:
    """`coupled[q]` is term q's matrix on axis 0; `spectra[q][d]` its diagonal in `bases[d]`, on axis d + 1."""

    def __init__(
        self,
        coupled: Sequence[np.ndarray],
        spectra: Sequence[Sequence[np.ndarray]],
        bases: Sequence[Basis],
        like: Array,
    ) -> None:
        xp, size = namespace(like), len(coupled[0])
        self.bases, self.shape = bases, (size, *(basis.size for basis in bases))
        self.strengths = np.array([reduce(np.multiply.outer, term).ravel() for term in spectra])
        sizes = np.array([max(np.trace(matrix) / size, 1e-30) for matrix in coupled])
        total = sizes @ self.strengths
        shares = (self.strengths * sizes[:, None] / total).T
        labels = _group_mixes(shares)
        order = np.argsort(labels, kind="stable")
        edges = np.append(0, np.cumsum(np.bincount(labels)))
        self.groups = [slice(start, stop) for start, stop in pairwise(edges)]
        self.order, self.unorder = xp.asarray(order), xp.asarray(np.argsort(order))
        self.total = beside(total[order], like)
        self.roots, self.inverses = [], []
        stack, precision = np.array(coupled), beside(np.zeros((size, size)), like)
        for group in self.groups:
            matrix = np.tensordot(shares[order[group]].mean(axis=0) / sizes, stack, 1)
            matrix[np.diag_indices(size)] *= 1 + 1e-5  # float32 must be able to hold the inverse
            root = np.linalg.cholesky(matrix)
            inverse_root = beside(invert_lower(root), like)
            self.roots.append(beside(root, like))
            self.inverses.append(inverse_root.T @ inverse_root)
            precision += self.inverses[-1] * (1 / self.total[group]).sum()
        self.mean_precision = precision / len(total)
        self.mean_variance = beside(self.strengths.mean(axis=1) @ stack.diagonal(axis1=1, axis2=2), like)

    def rotate(self, tensor: Array, back: bool = False) -> Array:
        for axis, basis in enumerate(self.bases, start=1):
            tensor = basis.rotate(tensor, axis, back)
        return tensor

    def _mix(self, matrices: Sequence[Array], rotated: Array, scale: Array) -> Array:
        xp = namespace(rotated)
        columns = rotated.reshape(self.shape[0], -1).take(self.order, axis=1)
        columns *= scale
        out = xp.empty_like(columns)
        for matrix, group in zip(matrices, self.groups, strict=True):
            xp.matmul(matrix, columns[:, group], out=out[:, group])
        return self.rotate(out.take(self.unorder, axis=1).reshape(self.shape), back=True)

    def solve(self, tensor: Array) -> Array:
        """The precision of the complete grid, applied to `tensor`."""
        return self._mix(self.inverses, self.rotate(tensor), 1 / self.total)

    def draw(self, white_noise: Array) -> Array:
        """A tensor with this covariance."""
        return self._mix(self.roots, white_noise, self.total**0.5)

    def _jacobi(self, gaps: Array, rows: Array) -> Callable[[Array], Array]:
        """Point Jacobi; or, for a few nearly collinear channels, the inverse among the gaps of each pixel."""
        xp, size = namespace(gaps), self.shape[0]
        precision = self.mean_precision * xp.sqrt(xp.outer(self.mean_variance, self.mean_variance))
        if not 1 < size <= FEW_CHANNELS:
            diagonal = 1 / precision.diagonal()[rows]
            return lambda residual: residual * diagonal
        padded = xp.zeros((size, math.prod(self.shape[1:])), dtype=precision.dtype)
        padded.reshape(-1)[gaps] = 1
        patterns = (2 ** xp.arange(size)) @ padded.astype(int)
        absent = (xp.arange(2**size)[:, None] >> xp.arange(size)) % 2 > 0
        inverses = xp.linalg.inv(xp.where(absent[:, :, None] & absent[:, None], precision, xp.eye(size)))
        blocks = xp.ascontiguousarray(inverses.astype(precision.dtype)[patterns].transpose(1, 2, 0))

        def precondition(residual: Array) -> Array:
            padded.reshape(-1)[gaps] = residual
            return xp.einsum("ijc,jc->ic", blocks, padded).take(gaps)

        return precondition

    def complete(self, tensor: Array, gaps: Array, max_steps: int, accuracy: float = 0.0) -> tuple[Array, Array]:
        """Move the entries at the flat indices `gaps` to their conditional mean; return the tensor and its dual.

        The dual is the precision times the result. It vanishes in the gaps, and elsewhere solves the system on
        the observed entries. Solving for the gaps is far better conditioned than that system: the directions
        of large variance spread over the whole grid, so the observed entries pin them down.
        `accuracy` bounds the dual's relative error in the energy norm.
        """
        xp, tensor = namespace(tensor), tensor.copy()
        rows = gaps // (tensor.size // self.shape[0])
        # In these units the squared residual is about the energy of the dual's error.
        unit = self.mean_variance[rows] ** 0.5
        precondition = self._jacobi(gaps, rows)
        padded, steps = xp.zeros_like(tensor), 0

        def multiply(vector: Array) -> Array:
            nonlocal steps
            steps += 1
            padded.reshape(-1)[gaps] = vector * unit
            return self.solve(padded).take(gaps) * unit

        while True:
            # The energy falls as the gaps fill, so the target is set anew until it holds.
            dual, before = self.solve(tensor), steps
            target = accuracy * max(dot(dual, tensor), 0.0) ** 0.5
            change, _ = conjugate_gradients(
                multiply,
                -dual.take(gaps) * unit,
                residual_norm=target * (2 if steps else 1),
                max_steps=max_steps - steps,
                precondition=precondition,
            )
            if steps == before:
                return tensor, dual
            tensor.reshape(-1)[gaps] += change * unit
