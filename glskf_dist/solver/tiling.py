"""Where to cut the tensor into tiles, and what halo each tile needs."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from dask.utils import format_bytes
from scipy.sparse.csgraph import connected_components

from glskf_dist.errors import InputError
from glskf_dist.kernels.partition import split_graph
from glskf_dist.linalg.bases import EIGEN_LIMIT
from glskf_dist.linalg.covariance import BlockDiagonal, Covariance, Dense, Stationary
from glskf_dist.runtime.budget import Budget
from glskf_dist.solver.problem import Problem

SMALLEST_TILE = 2**16  # below this a task is mostly scheduling
DENSE_BLOCK = 12  # rows, from which a block of a block-diagonal covariance is worth a tile of its own
WIDE_REACH = 64  # a stationary kernel that reaches further surely joins all blocks of another covariance
PACKED_ROWS = 128  # small blocks share a tile up to this length
PACKED_ENTRIES = 2**17  # and up to this size: on smaller arrays, threads mostly wait for the interpreter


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
    """The tiles of a tensor: the products of the pieces of its modes, in C order."""

    cuts: list[Cut]

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(len(cut.cores) for cut in self.cuts)

    @property
    def tiles(self) -> list[tuple[int, ...]]:
        return list(itertools.product(*map(range, self.grid)))

    @property
    def entries(self) -> int:
        """Of the largest window."""
        return math.prod(cut.widest for cut in self.cuts)

    @property
    def overhead(self) -> float:
        """The entries of all windows over those of the tensor."""
        return math.prod(cut.overhead for cut in self.cuts)

    def shape(self, names: Sequence[str]) -> str:
        return " x ".join(f"{cut.widest} {name}" for name, cut in zip(names, self.cuts, strict=True))

    def check(self, budget: Budget, names: Sequence[str]) -> None:
        """Raise an `InputError` if a window does not fit the workers. `names` are those of the modes."""
        needed = budget.needed(self.entries, len(self.tiles))
        if needed > budget.memory:
            raise InputError(
                f"a tile of {self.shape(names)} needs about {format_bytes(needed)} on each of {budget}; give the "
                "workers more memory or fewer threads, shorten solver.tiles, or taper the local kernels "
                "(a mode with a dense or empirical covariance cannot be cut)"
            )


def _components(covariances: Sequence[Covariance]) -> tuple[np.ndarray | None, scipy.sparse.csr_array | None]:
    """For each index, the number of the set that its covariances stay within; and their pattern, if it was built."""
    coupling = [matrix for matrix in covariances if not (isinstance(matrix, Stationary) and matrix.reach == 0)]
    bands = [matrix for matrix in coupling if isinstance(matrix, Stationary)]
    if len(bands) == len(coupling) or any(band.reach > WIDE_REACH for band in bands):
        return None, None
    if any(isinstance(matrix, Dense) for matrix in coupling):
        return None, None
    owners = [matrix.owners for matrix in coupling if isinstance(matrix, BlockDiagonal)]
    if len(owners) == len(coupling) and all(np.array_equal(each, owners[0]) for each in owners):
        return owners[0], None
    pattern = scipy.sparse.csr_array(sum(abs(matrix.to_sparse()) for matrix in coupling))
    return connected_components(pattern, directed=False)[1], pattern


class _Cutter:
    """Cuts one mode so that indices with a covariance between them stay together where they can."""

    def __init__(self, size: int, covariances: Sequence[Covariance], entries: int) -> None:
        self.size = size
        self.covariances = covariances
        self.order = np.arange(size)
        self.seams = np.arange(1, size)  # the positions in `order` at which it may be cut
        self.least = 1  # pieces
        self.graph: scipy.sparse.csr_array | None = None  # if the mode is cut by bisection instead
        component, pattern = _components(covariances)
        if component is None:
            return
        sizes = np.bincount(component)
        if pattern is None or (sizes.max() <= EIGEN_LIMIT and len(sizes) > 1):
            self.order = np.argsort(component, kind="stable")
            self.seams = np.cumsum(sizes)[:-1]
            if pattern is None or pattern.nnz >= DENSE_BLOCK * size:
                # A block is solved faster alone, unless that leaves a task with too little work.
                packed = min(PACKED_ROWS // sizes.max(), PACKED_ENTRIES * len(sizes) // entries)
                self.least = math.ceil(len(sizes) / max(packed, 1))
        elif (band := np.abs(np.subtract(*pattern.nonzero())).max()) <= EIGEN_LIMIT // 4 < size // 4:
            # Windows short enough for an eigenbasis let a tile solve through its gaps.
            self.least = math.ceil(2 * size / EIGEN_LIMIT) if pattern.nnz >= DENSE_BLOCK * size else 1
        elif band > size // 8:
            self.graph = pattern

    def into(self, pieces: int) -> Cut:
        if self.graph is not None:
            return self._around(split_graph(self.graph, min(pieces, self.size)))
        if pieces > len(self.seams):
            return self._at(self.seams)
        even = np.arange(1, pieces) * self.size / pieces
        nearest = np.searchsorted((self.seams[1:] + self.seams[:-1]) / 2, even)
        return self._at(np.unique(self.seams[nearest]))

    def every(self, length: int) -> Cut:
        if self.graph is not None:
            return self.into(math.ceil(self.size / length))
        return self._at(np.arange(length, self.size, length))

    def _at(self, seams: np.ndarray) -> Cut:
        return self._around([np.sort(core) for core in np.split(self.order, seams)])

    def _around(self, cores: list[np.ndarray]) -> Cut:
        if len(cores) == 1:
            return Cut(cores, cores)
        reached = [[core, *(matrix.neighbours(core) for matrix in self.covariances)] for core in cores]
        return Cut(cores, [np.unique(np.concatenate(sets)) for sets in reached])


def plan_tiles(shape: Sequence[int], problem: Problem, budget: Budget, lengths: Mapping[int, int]) -> Plan:
    """Halve along the mode with the least halo until tiles are small enough and every thread has one.

    `lengths` are tile lengths that the user set; with any of them, the modes left out stay whole.
    """
    cutters = [
        _Cutter(size, [term.covariances[axis] for term in problem.terms], math.prod(shape))
        for axis, size in enumerate(shape)
    ]
    threads = budget.workers * budget.threads
    if lengths:
        return Plan([cutter.every(lengths.get(axis, cutter.size)) for axis, cutter in enumerate(cutters)])
    whole = problem.dense_axes
    cuts = [cutter.into(1 if axis in whole else cutter.least) for axis, cutter in enumerate(cutters)]
    while True:
        entries = math.prod(cut.widest for cut in cuts)
        idle = math.prod(len(cut.cores) for cut in cuts) < threads and entries >= 2 * SMALLEST_TILE
        if entries <= budget.tile_entries and not idle:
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
        *_, axis, finer = min(options, key=lambda option: option[:4])
        if not idle and entries <= budget.uncut_entries and Plan(cuts).overhead == 1 < finer.overhead:
            return Plan(cuts)
        cuts[axis] = finer
