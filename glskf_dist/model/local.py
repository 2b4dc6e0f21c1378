"""The local step on one tile and its halo: products with K_R, and solves of (O K_R O' + gamma I) z = l."""

import math
from collections.abc import Sequence

import numpy as np

from glskf_dist.linalg.arrays import Array, dot, namespace, to_host
from glskf_dist.linalg.cg import conjugate_gradients
from glskf_dist.linalg.covariance import Covariance, Stationary, identity, norm_bound, to_dense, weighted_sum
from glskf_dist.linalg.kronecker import KroneckerSum, Product, scaled
from glskf_dist.linalg.neighbours import neighbour_root
from glskf_dist.linalg.operators import PASS_COST
from glskf_dist.linalg.spectral import EIGEN_LIMIT, Basis, SpectralCovariance

MAX_STEPS = 2000
FEW_STEPS = 15  # not worth a preconditioner
MAX_GAP_STEPS = 400
GAP_ACCURACY = 0.01
POLISHING_STEPS = 30
COSINE_COST = 200


class LocalSystem:
    """The dual system on one window. It never changes, so tasks on several threads can share it."""

    def __init__(self, products: Sequence[Product], gamma: float, weights: Array) -> None:
        xp, observed = namespace(weights), weights > 0
        self.gamma, self.shape = gamma, weights.shape
        self.covariance = KroneckerSum(products, weights)
        self.observed = xp.flatnonzero(observed)
        self.spectral, self.root = None, None
        largest = sum(math.prod(norm_bound(matrix) for matrix in product) for product in products)
        # The steps of plain CG grow as the root of the condition number.
        steps = 3 * math.sqrt(1 + float(observed.mean()) * largest / gamma)
        if _gaps_are_cheaper(products, steps * self.covariance.cost):
            noise = scaled([identity(size) for size in self.shape], gamma)
            self.coupled, self.spectral = _stand_in([*products, noise], weights)
            self.gaps = xp.flatnonzero(~xp.moveaxis(observed, self.coupled, 0))
        elif steps > FEW_STEPS:
            self.root = neighbour_root(products, gamma, to_host(self.observed).astype(int), weights)

    def __sizeof__(self) -> int:
        """The bulk of the memory held, so that a worker knows when to spill."""
        matrices = [self.gaps, *self.spectral.roots, *self.spectral.inverses] if self.spectral else []
        matrices += [] if self.root is None else [self.root.data, self.root.indices]
        return sum(array.nbytes for array in [self.observed, *matrices])

    def solve(self, rhs: Array, tol: float) -> Array:
        """An approximate dual, zero in the gaps like `rhs`. Its residual aims at `tol` times that of zero."""
        padded, buffers = namespace(rhs).zeros(self.shape, dtype=rhs.dtype), self.covariance.workspace(rhs)

        def multiply(dual: Array) -> Array:
            padded.reshape(-1)[self.observed] = dual
            return self.covariance.multiply(padded, buffers).take(self.observed) + self.gamma * dual

        residual = rhs.take(self.observed)
        target, start, steps = tol * dot(residual, residual) ** 0.5, 0.0, MAX_STEPS
        if self.spectral:
            # What the stand-in gets wrong lies mostly in a few strong directions, which plain CG removes first.
            start, steps = self._through_gaps(self.spectral, rhs), POLISHING_STEPS
            residual = residual - multiply(start)
        root = self.root
        precondition = None if root is None else lambda vector: root.T @ (root @ vector)
        change, _ = conjugate_gradients(
            multiply, residual, residual_norm=target, max_steps=steps, precondition=precondition
        )
        padded.reshape(-1)[self.observed] = start + change
        return padded

    def _through_gaps(self, spectral: SpectralCovariance, rhs: Array) -> Array:
        xp = namespace(rhs)
        front = xp.ascontiguousarray(xp.moveaxis(rhs, self.coupled, 0))
        dual = spectral.complete(front, self.gaps, MAX_GAP_STEPS, GAP_ACCURACY)[1]
        return xp.ascontiguousarray(xp.moveaxis(dual, 0, self.coupled)).take(self.observed)


def _gaps_are_cheaper(products: Sequence[Product], plain_cost: float) -> bool:
    """Whether solving through the gaps should beat plain CG."""
    sizes = [matrix.shape[0] for matrix in products[0]]
    for product in products:
        if any(matrix.shape[0] > EIGEN_LIMIT and not isinstance(matrix, Stationary) for matrix in product):
            return False
    if min(sizes) > EIGEN_LIMIT:
        return False
    rotation = sum(2 * ((size if size <= EIGEN_LIMIT else COSINE_COST) + PASS_COST) for size in sizes)
    return 300 * rotation < plain_cost


def _stand_in(products: Sequence[Product], like: Array) -> tuple[int, SpectralCovariance]:
    """The spectral stand-in, with the axis whose terms commute least as its coupled axis."""
    bounds = np.array([[max(norm_bound(matrix), 1e-30) for matrix in product] for product in products])
    bases, spectra, misfits = [], [], []
    for axis in range(like.ndim):
        matrices = [product[axis] for product in products]
        # Terms count by their largest eigenvalue: the strongest is the one that must come out diagonal.
        bases.append(Basis(weighted_sum(list(bounds.prod(axis=1) / bounds[:, axis]), matrices), like))
        spectra.append([bases[-1].spectrum(matrix) for matrix in matrices])
        short = bases[-1].size <= EIGEN_LIMIT
        misfits.append(sum(map(_off_diagonal, matrices, spectra[-1])) if short else -1.0)
    coupled = int(np.argmax(misfits))
    others = [axis for axis in range(like.ndim) if axis != coupled]
    return coupled, SpectralCovariance(
        [to_dense(product[coupled]) for product in products],
        [[spectra[axis][term] for axis in others] for term in range(len(products))],
        [bases[axis] for axis in others],
        like,
    )


def _off_diagonal(matrix: Covariance, spectrum: np.ndarray) -> float:
    """The divergence between a matrix and its diagonal in some basis."""
    floor = 1e-3 * spectrum.mean() + 1e-30
    exact = np.linalg.slogdet(to_dense(matrix) + floor * np.eye(len(spectrum)))[1]
    return float(np.log(spectrum + floor).sum() - exact) / len(spectrum)
