"""The centred factor step, on the driver: move the CP part M while the estimate M + R stays as it is.

Where the local part has far more variance than the noise, it takes up whatever M leaves, and the step that holds R
fixed hardly moves M. This one minimises gamma R' K_R^-1 R and the factors' penalty instead. Since K_R^-1 R is the dual
and K_R is a Kronecker product, all that it needs of the data is the dual summed against the other modes' factors.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from glskf_dist.linalg.eigen import eigenpairs
from glskf_dist.linalg.threads import matmul
from glskf_dist.solver.factor_step import Factor

JITTERS = (1e-10, 1e-6, 1e-2, 1)  # of the mean variance: a covariance may be singular, or worse by rounding


class JointBasis:
    """Coordinates on one mode in which the local covariance is the identity and the prior is diagonal."""

    def __init__(self, prior: np.ndarray, covariance: np.ndarray) -> None:
        lift = covariance.diagonal().mean() * np.eye(len(prior))
        for jitter in JITTERS:
            metric = covariance + jitter * lift
            with suppress(np.linalg.LinAlgError):
                variances, self.inward = eigenpairs(prior, metric)
                break
        self.variances = np.maximum(variances, 0)[:, None]
        self.outward = matmul(metric, self.inward)


class CentredProblem:
    """The centred step's problem: `stiffness` |M - M_old|^2 / 2 - <dual, M> + `rho` |U|^2 / 2, by ALS.

    The first norm is that of the inverse of the bases' covariances.
    """

    def __init__(self, bases: Sequence[JointBasis], factors: Sequence[Factor], stiffness: float, rho: float) -> None:
        self.bases = bases
        self.stiffness = stiffness
        self.rho = rho
        self.old = [basis.inward.T @ factor.values for basis, factor in zip(bases, factors, strict=True)]
        self.new = list(self.old)

    def solve(self, axis: int, sums: np.ndarray) -> Factor:
        """One mode's factor, from the dual summed against the other modes' latest factors: shape (rows, R)."""
        basis = self.bases[axis]
        others = [mode for mode in range(len(self.bases)) if mode != axis]
        gram = math.prod(self.new[mode].T @ self.new[mode] for mode in others)
        cross = math.prod(self.old[mode].T @ self.new[mode] for mode in others)
        strengths, directions = np.linalg.eigh(self.stiffness * gram)
        rhs = (self.stiffness * self.old[axis] @ cross + matmul(basis.outward.T, sums)) @ directions
        white = rhs / (basis.variances * np.maximum(strengths, 0) + self.rho) @ directions.T
        self.new[axis] = basis.variances * white
        return Factor(matmul(basis.outward, self.new[axis]), (self.new[axis] * white).sum(axis=0))
