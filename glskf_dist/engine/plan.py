"""Where to cut the tensor into tiles, and what halo each tile needs."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from glskf_dist.linalg.covariance import Covariance, Stationary, neighbours, to_sparse
from glskf_dist.linalg.spectral import EIGEN_LIMIT
from glskf_dist.model.problem import Problem

TILE_ENTRIES = 2**22
SMALLEST_TILE = 2**16  # below this a task is mostly scheduling
DENSE_BLOCK = 12  # rows, from which a block of a block-diagonal covariance is worth a tile of its own


@dataclass(frozen=True)
class Cut:
    """One mode in pieces. `cores` partition its indices; `windows` are the cores with their halos. All sorted."""

    cores: list[np.ndarray]
    windows: list[np.ndarray]

    @property
    def widest(self) -> int:
        return max(map(len, self.windows))

    @property
    def overhead(self) -> float:
        return sum(map(len, self.windows)) / sum(map(len, self.cores))


@dataclass(frozen=True)
class Plan:
    cuts: list[Cut]

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(len(cut.cores) for cut in self.cuts)

    @property
    def tiles(self) -> list[tuple[int, ...]]:
        return list(itertools.product(*map(range, self.grid)))

    def core(self, tile: tuple[int, ...]) -> list[np.ndarray]:
        return [cut.cores[piece] for cut, piece in zip(self.cuts, tile, strict=True)]

    def window(self, tile: tuple[int, ...]) -> list[np.ndarray]:
        return [cut.windows[piece] for cut, piece in zip(self.cuts, tile, strict=True)]


class _Cutter:
    """Cuts one mode so that indices with a covariance between them stay together where they can."""

    def __init__(self, size: int, covariances: Sequence[Covariance]) -> None:
        self.size, self.covariances = size, covariances
        self.order, self.seams = np.arange(size), np.arange(1, size)
        self.least = 1
        sparse = any(scipy.sparse.issparse(matrix) for matrix in covariances)
        wide = any(isinstance(m, np.ndarray) or (isinstance(m, Stationary) and m.reach > 64) for m in covariances)
        if sparse and not wide:
            pattern = scipy.sparse.csr_array(sum(abs(to_sparse(matrix)) for matrix in covariances))
            count, component = connected_components(pattern, directed=False)
            if np.bincount(component).max() <= EIGEN_LIMIT and count > 1:
                self.order = np.argsort(component, kind="stable")
                self.seams = np.flatnonzero(np.diff(component[self.order])) + 1
                self.least = count if size > EIGEN_LIMIT and pattern.nnz >= DENSE_BLOCK * size else 1
            elif (band := np.abs(np.subtract(*pattern.nonzero())).max()) <= EIGEN_LIMIT // 4 < size // 4:
                # Windows short enough for an eigenbasis let a tile solve through its gaps.
                self.least = math.ceil(2 * size / EIGEN_LIMIT) if pattern.nnz >= DENSE_BLOCK * size else 1
            elif band > size // 8:
                self.order = reverse_cuthill_mckee(pattern, symmetric_mode=True).astype(int)

    def into(self, pieces: int) -> Cut:
        if pieces > len(self.seams):
            return self._at(self.seams)
        even = np.arange(1, pieces) * self.size / pieces
        nearest = np.searchsorted((self.seams[1:] + self.seams[:-1]) / 2, even)
        return self._at(np.unique(self.seams[nearest]))

    def every(self, length: int) -> Cut:
        return self._at(np.arange(length, self.size, length))

    def _at(self, seams: np.ndarray) -> Cut:
        if not len(seams):
            return Cut([np.arange(self.size)], [np.arange(self.size)])
        cores = [np.sort(core) for core in np.split(self.order, seams)]
        reached = [[core, *(neighbours(matrix, core) for matrix in self.covariances)] for core in cores]
        return Cut(cores, [np.unique(np.concatenate(sets)) for sets in reached])


def plan_tiles(shape: Sequence[int], problem: Problem, threads: int, lengths: Mapping[int, int]) -> Plan:
    """Halve along the mode with the least halo until tiles are small enough and every thread has one.

    `lengths` are tile lengths that the user set; with any of them, the modes left out stay whole.
    """
    cutters = [_Cutter(size, [term.covariances[axis] for term in problem.terms]) for axis, size in enumerate(shape)]
    if lengths:
        return Plan([cutter.every(lengths.get(axis, cutter.size)) for axis, cutter in enumerate(cutters)])
    whole = problem.dense_axes
    cuts = [cutter.into(1 if axis in whole else cutter.least) for axis, cutter in enumerate(cutters)]
    while True:
        entries = math.prod(cut.widest for cut in cuts)
        idle = math.prod(len(cut.cores) for cut in cuts) < threads and entries >= 2 * SMALLEST_TILE
        if entries <= TILE_ENTRIES and not idle:
            return Plan(cuts)
        options = []
        for axis, (cutter, cut) in enumerate(zip(cutters, cuts, strict=True)):
            finer = cut if axis in whole else cutter.into(2 * len(cut.cores))
            if finer.widest <= 0.8 * cut.widest:
                # The factor step's partial sums grow as the last mode shortens, so on a tie it stays whole.
                options.append(
                    (round(finer.overhead / cut.overhead, 2), axis == len(shape) - 1, -cut.widest, axis, finer)
                )
        if not options:
            return Plan(cuts)
        *_, axis, cuts[axis] = min(options, key=lambda option: option[:4])
