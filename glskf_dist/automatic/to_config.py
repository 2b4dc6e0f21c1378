"""What the estimator found, as the local terms of a config."""

from collections.abc import Sequence

import numpy as np

from glskf_dist.automatic.likelihood import CovarianceEstimator, shared_basis
from glskf_dist.automatic.structure import blocks_of
from glskf_dist.automatic.tuning import NOISE_FLOOR
from glskf_dist.config import Kernel, KernelSum, Term
from glskf_dist.kernels.axis import Axis
from glskf_dist.kernels.build import covariance
from glskf_dist.linalg.bases import EIGEN_LIMIT
from glskf_dist.linalg.covariance import BlockDiagonal, Matrix, to_dense


def _storable(matrix: np.ndarray) -> np.ndarray:
    """Rounded to float32, which halves the stored size, with a diagonal that keeps it definite all the same."""
    matrix = (matrix + matrix.T) / 2
    matrix[np.diag_indices(len(matrix))] *= 1 + 4e-7 * np.sqrt(len(matrix))
    matrix = matrix.astype(np.float32).astype(float)
    while np.linalg.eigvalsh(matrix)[0] <= 1e-13 * matrix.max():
        matrix = (matrix + np.diag(1e-6 * matrix.diagonal() + 1e-12 * matrix.max())).astype(np.float32).astype(float)
    return matrix


def commuting(matrices: Sequence[Matrix]) -> list[np.ndarray]:
    """Each term's diagonal in the shared basis. That is all the estimator saw, and the solver is far faster on it."""
    basis = shared_basis(matrices, np.empty(0))
    return [_storable((basis.vectors * basis.spectrum(matrix)) @ basis.vectors.T) for matrix in matrices]


def _in_groups(blocks: Sequence[np.ndarray], groups: Sequence[np.ndarray]) -> np.ndarray | BlockDiagonal:
    if len(blocks) == 1:
        return blocks[0].astype(float)
    return BlockDiagonal(groups, [block.astype(np.float32, copy=False) for block in blocks])


Group = list[np.ndarray]  # each term's matrix on some indices of the coupled mode


def in_blocks(estimator: CovarianceEstimator, blocks: Sequence[np.ndarray]) -> list[Group]:
    """`blocks` partition the estimator's coupled mode. The covariances between them are dropped."""
    matrices = [to_dense(estimator.matrix(term, 0)) for term in range(len(estimator.weights))]
    return [[_storable(matrix[np.ix_(block, block)]).astype(np.float32) for matrix in matrices] for block in blocks]


def local_terms(
    estimator: CovarianceEstimator,
    learned: Sequence[Group],
    groups: Sequence[np.ndarray],
    axes: Sequence[Axis],
    places: Sequence[int],
    gamma: float,
) -> tuple[Term, ...]:
    """`learned` holds each of the `groups`. `places` gives each estimator mode's axis, or -1 for the stack.

    Only the ratio of the weights to gamma matters, so they are scaled to the gamma asked for.
    """
    terms = range(len(estimator.weights))
    by_mode: dict[str, list[KernelSum]] = {}
    for mode, place in enumerate(places):
        if place < 0:
            continue
        axis, dictionary = axes[place], estimator.dictionaries[mode]
        matrices: Sequence[np.ndarray | BlockDiagonal]
        if dictionary.whole and mode == 0:
            matrices = [_in_groups([each[term] for each in learned], groups) for term in terms]
        elif dictionary.whole and axis.size <= EIGEN_LIMIT:
            matrices = commuting([estimator.matrix(term, mode) for term in terms])
        elif dictionary.whole or dictionary.smooth or axis.graph:
            shares = list(estimator.shares[mode])
            if dictionary.smooth:
                shares = list(map(dictionary.without_faint_tail, shares))
            by_mode[axis.name] = list(map(dictionary.mixture, shares))
            continue
        else:
            mixtures = [dictionary.mixture(estimator.shares[mode][term]) for term in terms]
            blocks = blocks_of(axis)
            by_block = [commuting([covariance(mix, axis.take(block)) for mix in mixtures]) for block in blocks]
            matrices = [_in_groups(parts, blocks) for parts in zip(*by_block, strict=True)]
        by_mode[axis.name] = [(Kernel("given", covariance=matrix, labels=axis.labels),) for matrix in matrices]
    scale = gamma / NOISE_FLOOR
    return tuple(
        Term(float(estimator.weights[term]) * scale, {name: kernels[term] for name, kernels in by_mode.items()})
        for term in terms
    )
