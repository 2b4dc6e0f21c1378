"""Preconditioners for the gaps of a tensor.

`RunSolver` solves each run of gaps along one axis on its own. A long outage is smooth inside, so point Jacobi needs
about as many steps as the outage has entries. The Cholesky factor of a leading block is the leading block of the
factor, so one matrix serves runs of every length.

A hole in a field is smooth along several axes, and there the runs too need hundreds of steps. The covariance itself
then preconditions, without the broadest directions: `hole_size` tells how many of those the readings pin down.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from glskf_dist.linalg.backend import Array, from_device, invert_lower, namespace, to_host_float64
from glskf_dist.linalg.bases import Basis
from glskf_dist.linalg.spectral import SpectralCovariance

MIN_RUN = 4  # a shorter run is left to point Jacobi
MAX_RUN = 512  # a longer run is solved in pieces
COMMON_SHARE = 0.04  # of the gaps, from which the runs of one length are worth an inverse of their own
EMPTY_SHARE = 0.05  # of the gaps, which may lie in holes that are larger than `hole_size`


def hole_size(missing: Array) -> float:
    """The entries of a box that fits the large holes: cells are paired along the axis that keeps the most empty."""
    xp = namespace(missing)
    limit = EMPTY_SHARE * float(missing.mean())
    empty = missing
    while empty.size > 1 and float(empty.mean()) > limit:
        axes = [axis for axis, size in enumerate(empty.shape) if size > 1]
        views = [xp.moveaxis(empty, axis, 0) for axis in axes]
        halved = [xp.moveaxis(view[:-1:2] & view[1::2], 0, axis) for axis, view in zip(axes, views, strict=True)]
        empty = max(halved, key=lambda cells: int(xp.count_nonzero(cells)) / cells.size)
    return missing.size / empty.size


def _runs(missing: Array) -> tuple[Array, Array, Array]:
    """The row, the start and the length of each run of at least `MIN_RUN` in a boolean matrix."""
    xp = namespace(missing)
    width = missing.shape[1] + 1
    padded = xp.zeros(len(missing) * width + 1, dtype=bool)
    padded[1:].reshape(-1, width)[:, :-1] = missing
    edges = xp.flatnonzero(padded[1:] != padded[:-1])
    starts = edges[::2]
    lengths = edges[1::2] - edges[::2]
    starts = starts[lengths >= MIN_RUN]
    lengths = lengths[lengths >= MIN_RUN]
    pieces = -(-lengths // MAX_RUN)
    count = int(pieces.sum())
    if count > len(pieces):
        ends = xp.cumsum(pieces)
        numbers = xp.arange(count)
        run = xp.searchsorted(ends, numbers, side="right")
        skipped = (numbers - (ends - pieces)[run]) * MAX_RUN
        starts = starts[run] + skipped
        lengths = xp.minimum(lengths[run] - skipped, MAX_RUN)
    return starts // width, starts % width, lengths


def _inverse_root(basis: Basis, spectrum: np.ndarray, positions: np.ndarray, like: Array) -> Array:
    """The inverse Cholesky factor of the matrix with this `spectrum`, on `positions` of the axis."""
    xp = namespace(like)
    rows = basis.rows(xp.asarray(positions)) * xp.asarray(np.sqrt(spectrum))
    block = rows @ rows.T + 1e-6 * xp.eye(len(rows))
    return invert_lower(xp.linalg.cholesky(block)).astype(like.dtype)


class _EqualRuns(NamedTuple):
    """Runs of one length, which need no padding. `members` has a row for each, with the numbers of its gaps."""

    members: Array
    inverse: Array

    def solve(self, residual: Array, out: Array) -> None:
        out[self.members] = residual.take(self.members) @ self.inverse


class _PaddedRuns(NamedTuple):
    """Runs that are padded to one width. `inside` is 1 at their own entries, whose flat indices are `kept`."""

    sources: Array
    inside: Array
    kept: Array
    targets: Array
    root: Array

    def solve(self, residual: Array, out: Array) -> None:
        # The factor is lower triangular, so what pads a run reaches only entries that the mask then clears.
        out[self.targets] = ((residual.take(self.sources) @ self.root.T * self.inside) @ self.root).take(self.kept)


_Batch = _EqualRuns | _PaddedRuns


class RunSolver:
    """An approximate inverse of the precision among `gaps`, once that is scaled to a unit diagonal."""

    def __init__(self, model: SpectralCovariance, gaps: Array) -> None:
        xp = namespace(gaps)
        diagonals = model.precision_diagonals()
        others = [tuple(k for k in range(1, diagonals.ndim) if k != axis) for axis in range(1, diagonals.ndim)]
        by_row = [(diagonals.mean(axis=summed) if summed else diagonals).astype(float) for summed in others]
        # The geometric mean over the coupled axis: a few very noisy rows must not set the shape for all.
        spectra = [
            np.exp(to_host_float64(xp.log(rows / rows.mean(axis=1, keepdims=True)).mean(axis=0))) for rows in by_row
        ]
        # Runs lie along the axis whose neighbours tell most about each other.
        axis = int(np.argmax([(1 / spectrum).mean() for spectrum in spectra]))
        spectrum = spectra[axis] / spectra[axis].mean()
        self.batches = list(self._batches(model, axis + 1, spectrum, gaps))

    @staticmethod
    def _batches(model: SpectralCovariance, axis: int, spectrum: np.ndarray, gaps: Array) -> Iterator[_Batch]:
        xp = namespace(gaps)
        size = model.shape[axis]
        numbers = xp.full(model.shape, -1, dtype=np.int32)
        numbers.reshape(-1)[gaps] = xp.arange(len(gaps), dtype=np.int32)
        numbers = xp.moveaxis(numbers, axis, -1).reshape(-1, size)
        rows, starts, lengths = _runs(numbers >= 0)
        if not len(rows):
            return
        # A run at either end of the axis is held on one side only, and is read from the free side.
        sides = xp.where(starts == 0, 0, xp.where(starts + lengths == size, 1, 2))
        kinds = sides * (MAX_RUN + 1) + lengths
        present, counts = xp.unique(kinds, return_counts=True)
        side_of, length_of = np.divmod(from_device(present), MAX_RUN + 1)
        width_of = np.minimum(2 ** np.ceil(np.log2(np.maximum(length_of, 8))).astype(int), size)
        # A batch has a key: the width of its runs if they are padded, and else minus their length.
        key_of = np.where(from_device(counts) * length_of >= COMMON_SHARE * len(gaps), -length_of, width_of)
        keys = xp.asarray(key_of).take(xp.searchsorted(present, kinds))
        for side in np.unique(side_of).tolist():
            most = int(width_of[side_of == side].max())
            positions = np.arange(most) + ((size - most) // 2 if side == 2 else 0)
            positions = size - 1 - positions if side == 1 else positions
            whole_root = _inverse_root(model.bases[axis - 1], spectrum, positions, model.total)
            for key in np.unique(key_of[side_of == side]).tolist():
                chosen = xp.flatnonzero((sides == side) & (keys == key))
                steps = xp.arange(abs(key))
                inside = steps < lengths[chosen][:, None]
                places = size - 1 - steps if side == 1 else starts[chosen][:, None] + steps
                members = numbers[rows[chosen][:, None], xp.where(inside, places, 0)].astype(int)
                root = xp.ascontiguousarray(whole_root[: len(steps), : len(steps)])
                if key < 0:
                    yield _EqualRuns(members, root.T @ root)
                else:
                    kept = xp.flatnonzero(inside)
                    sources = xp.where(inside, members, 0)
                    yield _PaddedRuns(sources, inside.astype(root.dtype), kept, members.take(kept), root)

    def __call__(self, residual: Array) -> Array:
        out = residual.copy()
        for batch in self.batches:
            batch.solve(residual, out)
        return out
