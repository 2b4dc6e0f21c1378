"""What a worker computes on one tile. Nothing here changes its arguments: a task may run twice."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glskf_dist.linalg.backend import Array, dot, namespace, row_dots, to_host_float64, unfolding
from glskf_dist.linalg.threads import over_runs
from glskf_dist.solver.amplitude import AmplitudeCurve
from glskf_dist.solver.cp import reconstruct
from glskf_dist.solver.problem import Standardisation


class Tile(NamedTuple):
    """Standardised values and their weights, both zero in the gaps. A weight is 1 / amplitude^2."""

    values: Array
    weights: Array
    amplitude: Array | None = None


class LocalState(NamedTuple):
    """The zero-padded dual z, and K_R z: the local part, before the amplitude scales it."""

    dual: Array
    values: Array
    cg_info: Array | None = None  # the steps and the residual of a solve inside this tile


def standardise(block: Array, units: Standardisation, dtype: str) -> Tile:
    """The tile of a block in the data's units, with NaN in the gaps."""
    xp = namespace(block)
    source = xp.ascontiguousarray(block).reshape(-1)
    tile = Tile(xp.empty(block.shape, dtype=dtype), xp.empty(block.shape, dtype=dtype))

    def convert(run: slice) -> None:
        values = source[run].astype(np.float64)
        observed = ~xp.isnan(values)
        values -= units.mean
        values /= units.scale
        tile.values.reshape(-1)[run] = xp.where(observed, values, 0.0)
        tile.weights.reshape(-1)[run] = observed

    over_runs(convert, source)
    return tile


def with_amplitude(tile: Tile, factors: Sequence[np.ndarray], curve: AmplitudeCurve) -> Tile:
    """`tile` with the amplitude at the level of the CP part of `factors`."""
    amplitude = reconstruct(factors, tile.values)
    weights = namespace(amplitude).empty_like(amplitude)

    def convert(run: slice) -> None:
        amplitude.reshape(-1)[run] = found = curve.at(amplitude.reshape(-1)[run])
        weights.reshape(-1)[run] = (tile.weights.reshape(-1)[run] > 0) / found**2

    over_runs(convert, amplitude)
    return Tile(tile.values, weights, amplitude)


def local_part(tile: Tile, local: LocalState | None) -> Array:
    """The paper's R."""
    if local is None:
        return namespace(tile.values).zeros_like(tile.values)
    return local.values if tile.amplitude is None else local.values * tile.amplitude


def factor_targets(tile: Tile, local: LocalState | None) -> Array:
    """The weighted data less the local part, the paper's G."""
    if local is None and tile.amplitude is None:
        return tile.values
    targets = tile.values - local_part(tile, local)
    targets *= tile.weights
    return targets


def local_targets(tile: Tile, factors: Sequence[np.ndarray]) -> Array:
    """The data less the global part, the paper's L, in units of the amplitude."""
    targets = reconstruct(factors, tile.values)
    namespace(targets).subtract(tile.values, targets, out=targets)
    targets *= tile.weights
    return targets if tile.amplitude is None else targets * tile.amplitude


def shifted(part: Array, before: Sequence[np.ndarray], after: Sequence[np.ndarray] | None) -> Array:
    """`part`, plus the CP part of the factors `before`, less that of any `after`."""
    if after is not None:
        before = [np.hstack(pair) for pair in zip(before, [-after[0], *after[1:]], strict=True)]
    result = reconstruct(before, part)
    result += part
    return result


def totals(tile: Tile) -> np.ndarray:
    """The number of readings, and the sum of their squares."""
    return np.array([squares(tile.weights), squares(tile.values)])


def edge_counts(tile: Tile, axes: Sequence[int]) -> np.ndarray:
    """A column for each axis: the pairs of neighbours, those that start with a reading, and those with just one."""
    xp = namespace(tile.weights)
    observed = tile.weights > 0
    counts = []
    for axis in axes:
        rows = xp.moveaxis(observed, axis, 0)
        counts.append([rows[1:].size, int(xp.count_nonzero(rows[:-1])), int(xp.count_nonzero(rows[:-1] != rows[1:]))])
    return np.array(counts, dtype=float).reshape(-1, 3).T


def squares(array: Array) -> float:
    return inner(array, array)


def inner(left: Array, right: Array) -> float:
    """An inner product summed in float64, row by row: the stopping rules compare such sums."""
    rows = math.prod(left.shape[:-1]), left.shape[-1]
    return float(row_dots(left.reshape(rows), right.reshape(rows)).astype(np.float64).sum())


def estimate(tile: Tile, factors: Sequence[np.ndarray], local: LocalState | None) -> Array:
    """M + R on the observed entries, and zero in the gaps."""
    values = reconstruct(factors, tile.values)
    if local is not None:
        values += local_part(tile, local)
    values *= tile.weights if tile.amplitude is None else tile.weights > 0
    return values


def sweep_sums(tile: Tile, local: LocalState | None, current: Array, previous: Array | None) -> np.ndarray:
    """The weighted misfit, z' K_R z, and the squared norms of the estimate's change and of the estimate."""

    def sums(run: slice) -> tuple[float, float, float]:
        now = current.reshape(-1)[run]
        misfit = tile.values.reshape(-1)[run] - now
        weighted = misfit if tile.amplitude is None else misfit * tile.weights.reshape(-1)[run]
        change = now if previous is None else now - previous.reshape(-1)[run]
        return dot(misfit, weighted), dot(change, change), dot(now, now)

    misfit, moved, size = np.sum(over_runs(sums, current), axis=0)
    return np.array([misfit, inner(local.dual, local.values) if local else 0.0, moved, size])


def moments(tensor: Array, axis: int) -> np.ndarray:
    """The Gram matrix of a mode's unfolding, with the row sums as one more column."""
    rows = unfolding(tensor, axis)
    return np.column_stack([to_host_float64(rows @ rows.T), to_host_float64(rows.sum(axis=1))])
