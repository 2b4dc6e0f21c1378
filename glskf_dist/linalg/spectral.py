"""An invertible approximation of a sum of Kronecker products on a complete grid.

Axis 0, the coupled axis, keeps a full covariance in every term. Each other axis is rotated into one basis
that nearly diagonalises all terms. A column of the rotated tensor then has the covariance
sum_q strength[q] * coupled[q], and columns with a like mix of terms share one inverse.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise

import numpy as np

from glskf_dist.linalg import compiled
from glskf_dist.linalg.backend import (
    Array,
    asarray_like,
    dot,
    invert_lower,
    namespace,
    on_host,
    pieces,
    scalar,
    sum_of_products,
)
from glskf_dist.linalg.bases import Basis, rotate_all
from glskf_dist.linalg.cg import has_stopped, zero_if_done
from glskf_dist.linalg.covariance import Matrix, to_dense, weighted_sum
from glskf_dist.linalg.kronecker import Product
from glskf_dist.linalg.threads import in_parts, passes_of

MIXES = 24  # at most so many inverses on the coupled axis
POINTS_AT_ONCE = 2**12  # whose distances from the mixes stay in the cache
ROUNDING_MISFIT = 5e-3  # what matrices that commute may show once they are stored as float32
MAX_REFINEMENTS = 50
REFINEMENTS_PER_SYNC = 2  # most solves take only a few


def _nearest(points: np.ndarray, means: np.ndarray) -> np.ndarray:
    """For each column of `points`, the number of its nearest mean, counting only the means that are nearest to some."""
    nearest = np.empty(points.shape[1], np.uint8)
    for run in pieces(len(nearest), POINTS_AT_ONCE):
        distances = points[:, run].T @ (-2 * means.T)
        distances += (means**2).sum(axis=1)
        nearest[run] = distances.argmin(axis=1)
    return (np.cumsum(np.bincount(nearest) > 0) - 1).astype(np.uint8).take(nearest)


def _group_mixes(shares: np.ndarray) -> np.ndarray:
    """A label for each column of `shares`: a few rounds of k-means from far-apart columns."""
    points = np.log(shares + 3e-3).astype(np.float32)
    some = points[:, :: points.shape[1] // 20_000 + 1].copy()
    centres = [points[:, -1]]
    distance = ((some - centres[-1][:, None]) ** 2).sum(axis=0)
    while len(centres) < MIXES and distance.max() > 1e-6:
        centres.append(some[:, distance.argmax()])
        distance = np.minimum(distance, ((some - centres[-1][:, None]) ** 2).sum(axis=0))
    means = np.array(centres)
    for _ in range(3):
        labels = _nearest(some, means)
        sums = np.transpose([np.bincount(labels, row) for row in some])
        means = (sums / np.bincount(labels)[:, None]).astype(np.float32)
    return _nearest(points, means)


def _factorise(mixes: np.ndarray, matrices: np.ndarray, like: Array) -> tuple[list[Array], list[Array]]:
    """The Cholesky factor and the inverse of each mix of the `matrices`, in the dtype and on the device of `like`."""
    xp = namespace(like)
    size = matrices.shape[1]
    flat = matrices.reshape(len(matrices), -1).copy()
    flat[:, :: size + 1] *= 1 + 1e-5  # float32 must be able to hold the inverse
    flat = xp.asarray(flat)
    mixes = xp.asarray(mixes)
    roots = [like] * len(mixes)
    inverses = [like] * len(mixes)

    def factorise(part: int, parts: int) -> None:
        for number in range(part, len(mixes), parts):
            roots[number] = xp.linalg.cholesky((mixes[number] @ flat).reshape(size, size)).astype(like.dtype)
            inverse_root = invert_lower(roots[number])
            inverses[number] = inverse_root.T @ inverse_root

    in_parts(len(mixes) * size**2 * passes_of(2 * size) if on_host(like) else 0, factorise)
    return roots, inverses


class SpectralCovariance:
    """The spectral approximation of K_R + gamma I, for tensors of the dtype and device of `like`.

    `coupled[q]` is term q's matrix on axis 0, and `spectra[q][d]` its diagonal in `bases[d]`, on axis d + 1.
    """

    def __init__(
        self,
        coupled: Sequence[np.ndarray],
        spectra: Sequence[Sequence[np.ndarray]],
        bases: Sequence[Basis],
        like: Array,
    ) -> None:
        xp = namespace(like)
        size = len(coupled[0])
        self.bases = bases
        self.shape = (size, *(basis.size for basis in bases))
        self.strengths = np.array([reduce(np.multiply.outer, term).ravel() for term in spectra])
        sizes = np.array([max(np.trace(matrix) / size, 1e-30) for matrix in coupled])
        total = sizes @ self.strengths
        shares = self.strengths * sizes[:, None] / total
        labels = _group_mixes(shares)
        counts = np.bincount(labels)
        order = np.argsort(labels, kind="stable")
        unorder = np.empty_like(order)
        unorder[order] = np.arange(len(order))
        self.groups = [slice(start, stop) for start, stop in pairwise(np.append(0, np.cumsum(counts)))]
        self.order = xp.asarray(order)
        self.unorder = xp.asarray(unorder)
        self.labels = xp.asarray(labels)
        self.variances = asarray_like(total, like)  # of each column, as the rotated tensor orders them
        self.total = self.variances.take(self.order)  # and as `to_columns` does
        self.terms = [
            (
                asarray_like(matrix.diagonal() if np.count_nonzero(matrix) <= size else matrix, like),
                asarray_like(row, like).take(self.order),
            )
            for matrix, row in zip(coupled, self.strengths, strict=True)
        ]
        stack = np.array(coupled)
        mixes = np.transpose([np.bincount(labels, row) / counts for row in shares]) / sizes
        self.roots, self.inverses = _factorise(mixes, stack, like)
        weights = [(1 / self.total[group]).sum() / len(total) for group in self.groups]
        self.mean_precision = reduce(operator.add, map(operator.mul, self.inverses, weights))
        self.mean_variance = asarray_like(self.strengths.mean(axis=1) @ stack.diagonal(axis1=1, axis2=2), like)

    def rotate(self, tensor: Array, back: bool = False) -> Array:
        return rotate_all(self.bases, tensor, back)

    def to_columns(self, tensor: Array) -> Array:
        """The rotated tensor as a matrix, with the columns of each mix side by side."""
        return self.rotate(tensor).reshape(self.shape[0], -1).take(self.order, axis=1)

    def from_columns(self, columns: Array) -> Array:
        return self.rotate(columns.take(self.unorder, axis=1).reshape(self.shape), back=True)

    def _mix(self, matrices: Sequence[Array], columns: Array, scale: Array) -> Array:
        xp = namespace(columns)
        out = xp.empty_like(columns)

        def multiply(part: int, parts: int) -> None:
            for matrix, group in zip(matrices[part::parts], self.groups[part::parts], strict=True):
                xp.matmul(matrix, columns[:, group], out=out[:, group])

        in_parts(columns.size * passes_of(len(columns)) if on_host(columns) else 0, multiply)
        out *= scale
        return out

    def _mix_rotated(self, matrices: Sequence[Array], rotated: Array, scale: Array) -> Array:
        """`_mix`, for a tensor that is rotated and stays so. `scale` is in the order of `variances`."""
        columns = rotated.reshape(self.shape[0], -1)
        mixed = compiled.mix_by_label(columns, matrices, self.labels, scale)
        if mixed is None:
            mixed = self._mix(matrices, columns.take(self.order, axis=1), scale.take(self.order))
            mixed = mixed.take(self.unorder, axis=1)
        return mixed.reshape(self.shape)

    def solve(self, tensor: Array) -> Array:
        """The precision of the complete grid, applied to `tensor`."""
        return self.rotate(self.solve_rotated(self.rotate(tensor)), back=True)

    def capped(self, cap: float) -> Callable[[Array], Array]:
        """The product with this covariance, in which no column has more variance than `cap`."""
        scale = self.variances / (1 + self.variances / cap)
        matrices = [root @ root.T for root in self.roots]
        return lambda tensor: self.rotate(self._mix_rotated(matrices, self.rotate(tensor), scale), back=True)

    def solve_rotated(self, rotated: Array) -> Array:
        """`solve`, for a tensor that is rotated and stays so."""
        return self._mix_rotated(self.inverses, rotated, 1 / self.variances)

    def draw_rotated(self, white_noise: Array) -> Array:
        """A rotated tensor with this covariance."""
        return self._mix_rotated(self.roots, white_noise, self.variances**0.5)

    def draw(self, white_noise: Array) -> Array:
        """A tensor with this covariance."""
        return self.rotate(self.draw_rotated(white_noise), back=True)

    def precision_diagonals(self) -> Array:
        """The diagonal of the precision in the rotated basis, in the tensor's shape."""
        xp = namespace(self.total)
        diagonals = xp.stack([inverse.diagonal() for inverse in self.inverses], axis=1)
        return (diagonals.take(self.labels, axis=1) / self.variances).reshape(self.shape)

    def _multiply_exactly(self, columns: Array) -> Array:
        """Each column times its own mix of the terms."""
        total = namespace(columns).zeros_like(columns)
        for matrix, strength in self.terms:
            part = matrix[:, None] * columns if matrix.ndim == 1 else matrix @ columns
            part *= strength
            total += part
        return total

    def refine(self, dual: Array, rest: Array, reduction: float) -> tuple[Array, Array]:
        """Solve with each column's own covariance: one CG a column, all at once.

        `rest` is the right-hand side less the covariance times `dual`, both as from `to_columns`. Returns the two
        anew, once the energy norm of the dual's error has shrunk by `reduction`.
        """
        dual = dual.copy()
        rest = rest.copy()
        tiny = float(np.finfo(dual.dtype).tiny)
        direction: Array | None = None
        previous: Array | None = None
        target = None
        active: bool | Array = True
        for count in range(MAX_REFINEMENTS):
            search = self._mix(self.inverses, rest, 1 / self.total)
            energy = sum_of_products(rest, search, (0, 1), 0)
            left = scalar(energy.sum())
            target = reduction**2 * left if target is None else target
            active = active & (left > target)
            if has_stopped(active, count, REFINEMENTS_PER_SYNC):
                break
            if direction is not None and previous is not None:
                search = search + direction * (energy / (previous + tiny))
            direction = search
            previous = energy
            product = self._multiply_exactly(direction)
            step = zero_if_done(energy / (sum_of_products(direction, product, (0, 1), 0) + tiny), active)
            dual += step * direction
            product *= step
            rest -= product
        return dual, rest


def approximate(products: Sequence[Product], like: Array) -> tuple[int, SpectralCovariance, float]:
    """The axis whose terms commute least, the approximation coupled on it, and its misfit on the other axes."""
    bounds = np.array([[max(matrix.norm_bound(), 1e-30) for matrix in product] for product in products])
    bases = []
    spectra = []
    misfits = []
    for axis in range(like.ndim):
        matrices = [product[axis] for product in products]
        # Terms count by their largest eigenvalue: the strongest is the one that must come out diagonal.
        basis, misfit = _basis_of(matrices, bounds.prod(axis=1) / bounds[:, axis], like)
        if ROUNDING_MISFIT < misfit < math.inf:
            # A strong smooth term's rounding can hide the eigenvectors that it shares with the weak ones.
            even_basis, even_misfit = _basis_of(matrices, 1 / bounds[:, axis], like)
            if even_misfit < misfit / 10:
                basis, misfit = even_basis, even_misfit
        bases.append(basis)
        spectra.append([basis.spectrum(matrix) for matrix in matrices])
        misfits.append(misfit)
    coupled = int(np.argmax([-1.0 if misfit == math.inf else misfit for misfit in misfits]))
    others = [axis for axis in range(like.ndim) if axis != coupled]
    model = SpectralCovariance(
        [product[coupled].to_dense() for product in products],
        [[spectra[axis][term] for axis in others] for term in range(len(products))],
        [bases[axis] for axis in others],
        like,
    )
    return coupled, model, sum(misfits[axis] for axis in others)


def _basis_of(matrices: Sequence[Matrix], weights: np.ndarray, like: Array) -> tuple[Basis, float]:
    """The eigenvectors of the weighted sum, and how far they are from diagonalising each of the `matrices`."""
    basis = Basis(weighted_sum(list(weights), matrices), like)
    return basis, math.inf if basis.is_cosine else sum(_off_diagonal(matrix, basis) for matrix in matrices)


def _off_diagonal(matrix: Matrix, basis: Basis) -> float:
    """The root mean square length of a row of the correlations that a matrix keeps in `basis`."""
    rotated = basis.vectors.T @ asarray_like(to_dense(matrix), basis.vectors) @ basis.vectors
    std = (abs(rotated.diagonal()) + 1e-3 * rotated.diagonal().mean() + 1e-30) ** 0.5
    correlations = rotated / std / std[:, None] * (1 - namespace(rotated).eye(len(std)))
    return math.sqrt(dot(correlations, correlations) / len(std))
