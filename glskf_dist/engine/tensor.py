"""A tensor held in tiles on the workers, and the graphs of the factor step over it."""

from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from glskf_dist.engine.plan import Plan
from glskf_dist.engine.runner import Runner, constant, task, tree_sum
from glskf_dist.model import cp, tile
from glskf_dist.model.factors import Factor
from glskf_dist.model.problem import Units

Nodes = Sequence[Delayed]  # one for each tile, in the plan's order


def field(name: str) -> Callable[[Any], Any]:
    """A named function that reads one field of a tile's state."""

    def read(state: Any) -> Any:
        return attrgetter(name)(state)

    read.__name__ = name
    return read


def _contract(data: tile.Tile, targets: Any, axis: int, factors: Sequence[np.ndarray]) -> cp.Contraction:
    return cp.contract(data.weights, targets, axis, factors[axis])


def _statistics(partial: cp.Contraction, summed: int, axis: int, factors: Sequence[np.ndarray]) -> np.ndarray:
    remaining = [mode for mode in range(len(factors)) if mode != summed]
    return cp.statistics(partial, {place: factors[mode] for place, mode in enumerate(remaining) if mode != axis})


class TiledTensor:
    def __init__(self, values: da.Array, plan: Plan, units: Units, dtype: str, runner: Runner) -> None:
        self.plan, self.runner, self.shape, self.dtype = plan, runner, values.shape, dtype
        self.orders = [np.concatenate(cut.cores) for cut in plan.cuts]
        blocks = _reorder(values, self.orders).rechunk(tuple(tuple(map(len, cut.cores)) for cut in plan.cuts))
        self.tiles = self.keep(tile.standardise, list(blocks.to_delayed().ravel()), constant(units), dtype)

    def map(self, function: Callable[..., Any], *arguments: Any) -> list[Delayed]:
        """One task a tile. A list holds one argument for each tile; anything else goes to all."""
        return [
            task(function, *(item[index] if isinstance(item, list) else item for item in arguments))
            for index in range(len(self.plan.tiles))
        ]

    def keep(self, function: Callable[..., Any], *arguments: Any) -> list[Delayed]:
        return self.runner.persist(self.map(function, *arguments))

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.runner.total(self.map(function, *arguments))

    def rows(self, factors: Sequence[Factor]) -> list[Delayed]:
        """For each tile, the rows of the factors that it covers."""
        pieces = [
            [factor.values[core].astype(self.dtype) for core in cut.cores]
            for factor, cut in zip(factors, self.plan.cuts, strict=True)
        ]
        return [constant(tuple(pieces[axis][piece] for axis, piece in enumerate(index))) for index in self.plan.tiles]

    def factor_statistics(self, targets: Nodes, factors: list[Factor]) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield each mode with its Gram matrices and right-hand sides, from `factors` as they are at that moment.

        All modes but the last share one contraction over the last, so a sweep passes over the data twice.
        """
        last = len(factors) - 1
        for summed, axes in ((last, range(last)), (last - 1, range(last, last + 1))):
            partials = self.map(_contract, self.tiles, targets, summed, self.rows(factors))
            if len(axes) > 1:
                partials = self.runner.persist(partials)
            for axis in axes:
                parts = self.map(_statistics, partials, summed, axis, self.rows(factors))
                yield axis, *cp.unpack_statistics(self._sum_rows(parts, axis), factors[0].values.shape[1])

    def _sum_rows(self, parts: Nodes, axis: int) -> np.ndarray:
        by_piece: list[list[Delayed]] = [[] for _ in self.plan.cuts[axis].cores]
        for index, part in zip(self.plan.tiles, parts, strict=True):
            by_piece[index[axis]].append(part)
        sums = self.runner.compute(*map(tree_sum, by_piece))
        return sums[0] if len(sums) == 1 else np.concatenate(sums)[np.argsort(self.orders[axis])]

    def covariance(self, arrays: Nodes, axis: int) -> np.ndarray:
        """The covariance between the rows of a mode's unfolding. Tiles must hold that mode whole."""
        sums = self.total(tile.moments, arrays, axis)
        columns = np.prod(self.shape) / self.shape[axis]
        return (sums[:, :-1] - np.outer(sums[:, -1], sums[:, -1]) / columns) / max(columns - 1, 1)

    def assemble(self, arrays: Nodes) -> da.Array:
        """The tiles as one lazy array."""
        blocks = np.empty(self.plan.grid, dtype=object)
        for index, array in zip(self.plan.tiles, arrays, strict=True):
            blocks[index] = da.from_delayed(array, tuple(map(len, self.plan.core(index))), dtype=self.dtype)
        return _reorder(da.block(blocks.tolist()), [np.argsort(order) for order in self.orders])


def _reorder(array: da.Array, orders: Sequence[np.ndarray]) -> da.Array:
    for axis, order in enumerate(orders):
        if (np.diff(order) != 1).any():
            array = da.take(array, order, axis=axis)
    return array
