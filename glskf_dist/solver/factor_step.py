"""The factor step, on the driver: solve (A_1 + rho K^-1) u = b for one mode, with no data in sight."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg
import scipy.sparse

from glskf_dist.linalg.cg import conjugate_gradients
from glskf_dist.linalg.eigen import eigenpairs
from glskf_dist.linalg.threads import matmul

MAX_FACTOR_STEPS = 500
NARROW_BAND = 32  # the bandwidth up to which a precision is factorised as a band
ROUGH_TOL = 1e-2  # a correction to so few digits is found in float32; its residual stays in float64

Operator = Callable[[np.ndarray], np.ndarray]


class Factor(NamedTuple):
    """One mode's factor matrix U, of shape (rows, R), and the squared covariance norm of each column."""

    values: np.ndarray
    norms: np.ndarray


class Prior(Protocol):
    """The paper's K_d: the covariance of each column of one mode's factor, which has `size` rows."""

    size: int

    def draw(self, noise: np.ndarray) -> np.ndarray:
        """Columns to start from, made from white noise of shape (rows, R)."""

    def covariance(self) -> np.ndarray:
        """K_d as a dense matrix."""

    def factor(self, values: np.ndarray) -> Factor:
        """`values` with the norm u' K_d^-1 u of each column."""

    def solve(self, grams: np.ndarray, rhs: np.ndarray, rho: float, start: np.ndarray, tol: float) -> Factor:
        """Improve on `start` until its residual has shrunk by the factor `tol`.

        `grams`, of shape (rows, R, R), are the blocks of the paper's A_1, and `rhs`, of shape (rows, R), is its b.
        """


def _apply_grams(grams: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.matmul(grams, rows[:, :, None])[:, :, 0]


def _correction(multiply: Operator, precondition: Operator, residual: np.ndarray, tol: float) -> np.ndarray:
    target = tol * float(np.linalg.norm(residual))
    change, _ = conjugate_gradients(
        multiply, residual, residual_norm=target, max_steps=MAX_FACTOR_STEPS, precondition=precondition
    )
    return change


class CovariancePrior:
    """A prior with a dense covariance. It solves in whitened coordinates, so it never inverts the kernel."""

    def __init__(self, covariance: np.ndarray) -> None:
        self.matrix = covariance
        self.size = len(covariance)
        variances, vectors = eigenpairs(covariance)
        kept = variances > 1e-14 * variances[-1]
        self.variances = variances[kept, None]
        self.vectors = vectors[:, kept]
        self.root = self.vectors * np.sqrt(self.variances.T)
        self.rough_root = self.root.astype(np.float32)

    def draw(self, noise: np.ndarray) -> np.ndarray:
        return self.root @ (self.vectors.T @ noise)

    def covariance(self) -> np.ndarray:
        return self.matrix

    def _whiten(self, values: np.ndarray) -> np.ndarray:
        return matmul(self.root.T, values) / self.variances

    def factor(self, values: np.ndarray) -> Factor:
        return Factor(values, (self._whiten(values) ** 2).sum(axis=0))

    def solve(self, grams: np.ndarray, rhs: np.ndarray, rho: float, start: np.ndarray, tol: float) -> Factor:
        # With every row's Gram matrix replaced by their mean, the system is diagonal in two eigenbases.
        strengths, directions = np.linalg.eigh(grams.mean(axis=0))
        diagonal = self.variances * np.maximum(strengths, 0) + rho
        root = self.rough_root if tol >= ROUGH_TOL else self.root

        def multiply(white: np.ndarray) -> np.ndarray:
            rows = matmul(root, white.astype(root.dtype))
            return matmul(root.T, _apply_grams(grams, rows).astype(root.dtype)) + rho * white

        # One product for both, since reading the root takes longer than the arithmetic.
        scaled, residual = np.hsplit(matmul(self.root.T, np.hstack([start, rhs - _apply_grams(grams, start)])), 2)
        white = scaled / self.variances
        white += _correction(
            multiply, lambda rest: (rest @ directions / diagonal) @ directions.T, residual - rho * white, tol
        )
        return Factor(matmul(self.root, white), (white**2).sum(axis=0))


class PrecisionPrior:
    """A prior with a sparse precision: the identity, a graph, or a kernel on a long mode."""

    def __init__(self, precision: scipy.sparse.csr_array) -> None:
        self.precision = precision
        self.size = precision.shape[0]
        rows, columns = precision.nonzero()
        self.bandwidth = int(np.abs(rows - columns).max())

    def draw(self, noise: np.ndarray) -> np.ndarray:
        if 0 < self.bandwidth <= NARROW_BAND:
            return scipy.linalg.solve_banded((0, self.bandwidth), scipy.linalg.cholesky_banded(self._band()), noise)
        return noise

    def covariance(self) -> np.ndarray:
        return np.linalg.inv(self.precision.toarray())

    def factor(self, values: np.ndarray) -> Factor:
        return Factor(values, (values * (self.precision @ values)).sum(axis=0))

    def solve(self, grams: np.ndarray, rhs: np.ndarray, rho: float, start: np.ndarray, tol: float) -> Factor:
        if self.bandwidth == 0:
            return self.factor(np.linalg.solve(self._blocks(grams, rho), rhs[:, :, None])[:, :, 0])
        narrow = self.bandwidth <= NARROW_BAND < self.size
        precondition = self._along_band(grams, rho) if narrow else self._block_jacobi(grams, rho)

        def multiply(rows: np.ndarray) -> np.ndarray:
            return _apply_grams(grams, rows) + rho * (self.precision @ rows)

        return self.factor(start + _correction(multiply, precondition, rhs - multiply(start), tol))

    def _blocks(self, grams: np.ndarray, rho: float) -> np.ndarray:
        # The floor keeps a block regular when rho is below the rounding of its Gram matrix.
        ridge = np.maximum(rho * self.precision.diagonal(), 1e-13 * np.trace(grams, axis1=1, axis2=2))
        return grams + ridge[:, None, None] * np.eye(grams.shape[1])

    def _block_jacobi(self, grams: np.ndarray, rho: float) -> Operator:
        inverses = np.linalg.inv(self._blocks(grams, rho))
        return lambda residual: _apply_grams(inverses, residual)

    def _band(self) -> np.ndarray:
        return np.array([np.pad(self.precision.diagonal(lag), (lag, 0)) for lag in range(self.bandwidth, -1, -1)])

    def _along_band(self, grams: np.ndarray, rho: float) -> Operator:
        """One banded solve for each eigenvector of the mean Gram matrix: a smooth kernel is too stiff for Jacobi."""
        directions = np.linalg.eigh(grams.mean(axis=0))[1]
        strengths = np.maximum((grams @ directions * directions).sum(axis=1), 0)
        band = rho * self._band()
        roots = []
        for strength in strengths.T:
            roots.append(scipy.linalg.cholesky_banded(np.vstack([band[:-1], band[-1] + strength])))

        def precondition(residual: np.ndarray) -> np.ndarray:
            pairs = zip(roots, (residual @ directions).T, strict=True)
            return np.array([scipy.linalg.cho_solve_banded((root, False), row) for root, row in pairs]).T @ directions.T

        return precondition


def initial_factors(priors: Sequence[Prior], rank: int, seed: int) -> list[Factor]:
    """Random factors whose product has unit variance, like the data: small ones can collapse to zero."""
    rng = np.random.default_rng(seed)
    factors = []
    for prior in priors:
        values = prior.draw(rng.standard_normal((prior.size, rank)))
        values = values / np.sqrt((values**2).mean(axis=0)) * max(rank, 1) ** (-0.5 / len(priors))
        factors.append(prior.factor(values))
    return factors


def balance(factors: Sequence[Factor]) -> list[Factor]:
    """Rescale each component to equal norms on all modes: the same CP part at a lower penalty."""
    norms = np.array([factor.norms for factor in factors])
    # A component that the prior has shrunk to nothing is cleared before it turns subnormal in float32.
    alive = (norms > 1e-16).all(axis=0)
    norms = np.where(alive, norms, 1.0)
    common = np.exp(np.log(norms).mean(axis=0)) * alive
    return [Factor(factor.values * np.sqrt(common / own), common) for factor, own in zip(factors, norms, strict=True)]
