"""A model as numbers: the settings, built into matrices for standardised data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from glskf_dist.config import ModelSettings, Term
from glskf_dist.kernels import build
from glskf_dist.kernels.axis import Axis
from glskf_dist.linalg.covariance import Covariance, Matrix, as_covariance, to_dense
from glskf_dist.solver.amplitude import AmplitudeCurve
from glskf_dist.solver.factor_step import CovariancePrior, PrecisionPrior, Prior


class Standardisation(NamedTuple):
    """The solver works on (data - mean) / scale, so that float32 serves values of any size."""

    mean: float
    scale: float

    def rho(self, order: int) -> float:
        """What a rho of 1 on standardised data is in the data's own units."""
        return self.scale ** (2 - 2 / order)


@dataclass(init=False)
class LocalTerm:
    """One term of K_R: `weight` times the Kronecker product of `covariances`, of which the `empirical` are learned."""

    weight: float
    covariances: Sequence[Covariance]
    empirical: tuple[int, ...]

    def __init__(self, weight: float, covariances: Sequence[Matrix], empirical: tuple[int, ...] = ()) -> None:
        self.weight = weight
        self.covariances = [as_covariance(matrix) for matrix in covariances]
        self.empirical = empirical

    @property
    def variance(self) -> float:
        """The mean of the term's diagonal."""
        return self.weight * math.prod(float(matrix.diagonal().mean()) for matrix in self.covariances)

    def with_covariances(self, by_axis: Mapping[int, Covariance]) -> "LocalTerm":
        covariances = [by_axis.get(axis, matrix) for axis, matrix in enumerate(self.covariances)]
        return LocalTerm(self.weight, covariances, self.empirical)


@dataclass(frozen=True)
class Problem:
    """The paper's model for standardised data.

    Attributes:
        units: How the data is standardised.
        rank: R, the number of components of the CP part.
        rho: The weight of the factors' priors.
        gamma: The weight of the local part's prior: the noise variance, in the units of K_R.
        priors: K_d for each mode. None stands for an empirical prior, which needs the data.
        terms: The terms of K_R. With none, the model has no local part.
        amplitude: How the local part and the noise scale with the standardised level of the CP part.
        known_factors: The U_d that are held fixed, by mode.
        keeps_warm_factors: Whether the CP part stays as the warm-up leaves it. The automatic model is learned so.
    """

    units: Standardisation
    rank: int
    rho: float
    gamma: float
    priors: Sequence[Prior | None]
    terms: Sequence[LocalTerm]
    amplitude: AmplitudeCurve | None = None
    known_factors: Mapping[int, np.ndarray] = field(default_factory=dict)
    keeps_warm_factors: bool = False

    @property
    def is_empirical(self) -> bool:
        return any(term.empirical for term in self.terms)

    @property
    def dense_axes(self) -> set[int]:
        """Modes whose covariance comes from the data: a tile must hold them whole."""
        learned = {axis for term in self.terms for axis in term.empirical}
        return learned | {axis for axis, prior in enumerate(self.priors) if prior is None}


def build_problem(model: ModelSettings, axes: Sequence[Axis], units: Standardisation) -> Problem:
    """The matrices of `model`. Its rank, rho and gamma must be set wherever they have a part to play."""
    return Problem(
        units=units,
        rank=model.rank or 0,
        rho=model.rho / units.rho(len(axes)) if model.rho else 1.0,
        gamma=model.gamma or 1.0,
        priors=_priors(model, axes),
        terms=[_local_term(term, axes) for term in model.local],
        amplitude=AmplitudeCurve.of(model.amplitude, units.mean, units.scale) if model.amplitude else None,
        keeps_warm_factors=model.correction is not None,
    )


def _priors(model: ModelSettings, axes: Sequence[Axis]) -> list[Prior | None]:
    priors: list[Prior | None] = []
    for axis in axes:
        kernels = model.factors.get(axis.name, ()) if model.rank else ()
        precision = build.sparse_precision(kernels, axis)
        if precision is not None:
            priors.append(PrecisionPrior(precision))
        elif kernels[0].kind == "empirical":
            priors.append(None)
        else:
            # Equal modes, such as a square picture's, share their eigenvectors.
            matrix = to_dense(build.covariance(kernels, axis))
            dense = (prior for prior in priors if isinstance(prior, CovariancePrior))
            twin = next((prior for prior in dense if np.array_equal(matrix, prior.matrix)), None)
            priors.append(twin or CovariancePrior(matrix))
    return priors


def _local_term(term: Term, axes: Sequence[Axis]) -> LocalTerm:
    sums = [term.modes.get(axis.name, ()) for axis in axes]
    empirical = tuple(index for index, kernels in enumerate(sums) if kernels and kernels[0].kind == "empirical")
    covariances = [build.covariance(kernels, axis) for kernels, axis in zip(sums, axes, strict=True)]
    weight = term.weight
    for index in empirical:  # its updates replace the matrix, so its weight goes to the term
        weight *= sums[index][0].weight
        covariances[index] = build.covariance((), axes[index])
    return LocalTerm(weight, covariances, empirical)
