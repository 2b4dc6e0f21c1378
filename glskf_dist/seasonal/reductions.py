"""Fitting a baseline to a whole archive. Workers reduce the readings, and the driver holds one row for each series."""

import logging
import math
import operator
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce

import dask.array as da
import numpy as np

from glskf_dist.kernels.axis import Axis
from glskf_dist.runtime.executor import Executor
from glskf_dist.runtime.side_by_side import side_by_side
from glskf_dist.runtime.tasks import Call, Chunk, Constant, as_array, call, chunks_of, tree_sum
from glskf_dist.seasonal.baseline import Baseline, cut
from glskf_dist.seasonal.borrowing import borrower
from glskf_dist.seasonal.levels import MIN_READINGS, Levels, Moments, find_levels
from glskf_dist.seasonal.patterns import Calendar
from glskf_dist.seasonal.seasons import ARRAYS, Seasons, fit_series
from glskf_dist.solver.problem import Standardisation
from glskf_dist.solver.tile_store import TileStore

BLOCK_ENTRIES = 2**22  # of the series that are fitted together, and so share their priors
SLAB_ENTRIES = 2**19  # of a block, whose moments are taken at once
SHARED_PRIOR = 0.5  # days' worth of one series, which hold a day's shared factor to zero

log = logging.getLogger("glskf_dist")


def regions_of(array: da.Array) -> list[tuple[slice, ...]]:
    return list(da.core.slices_from_chunks(array.chunks))


def _at_times(baseline: Baseline, days: np.ndarray | None) -> Baseline:
    return replace(baseline, days=days)


def baselines_on(baseline: Baseline, regions: Sequence[Sequence[slice]]) -> list[Call]:
    """`baseline.on` each region, for tasks. Those of the same series share one copy of their coefficients.

    A series has more coefficients than a day has steps, so with many series a copy would outweigh its block.
    """
    series = [axis for axis, size in enumerate(baseline.levels.centre.shape) if size > 1]
    timeless: dict[tuple[tuple[int, int], ...], Constant] = {}
    calls = []
    for region in regions:
        part = baseline.on(region)
        ends = tuple((region[axis].start, region[axis].stop) for axis in series)
        shared = timeless.setdefault(ends, Constant(_at_times(part, None)))
        calls.append(call(_at_times, shared, part.days))
    return calls


def _with_baselines(array: da.Array, baseline: Baseline) -> list[tuple[Chunk, Call]]:
    return list(zip(chunks_of(array)[0], baselines_on(baseline, regions_of(array)), strict=True))


def _moments(block: np.ndarray, axes: tuple[int, ...]) -> Moments:
    """`Moments.of`, by slabs whose temporaries stay small."""
    count = min(block.size // SLAB_ENTRIES, block.shape[axes[0]]) if axes else 0
    slabs = np.array_split(block, count, axes[0]) if count > 1 else [block]
    return reduce(operator.add, side_by_side([partial(Moments.of, slab, axes) for slab in slabs]))


def fit_levels(values: da.Array, series: Sequence[int], variables: np.ndarray, executor: Executor) -> Levels:
    """One pass over `values`, whose modes `series` list the series."""
    reduced = tuple(axis for axis in range(values.ndim) if axis not in series)
    parts = defaultdict(list)
    for region, block in zip(regions_of(values), chunks_of(values)[0], strict=True):
        ends = tuple((0, 1) if axis in reduced else (side.start, side.stop) for axis, side in enumerate(region))
        parts[ends].append(call(_moments, block, reduced))
    shape = [1 if axis in reduced else size for axis, size in enumerate(values.shape)]
    moments = Moments(*(np.zeros(shape) for _ in Moments._fields))
    for ends, found in zip(parts, executor.compute(*map(tree_sum, parts.values())), strict=True):
        for whole, part in zip(moments, found, strict=True):
            whole[tuple(slice(*pair) for pair in ends)] = part
    return find_levels(moments, variables)


def lift_floors(values: da.Array, levels: Levels, variables: np.ndarray, executor: Executor) -> Levels:
    """`levels` with no floor under a variable that has a negative reading in `values`."""
    others = tuple(axis for axis, size in enumerate(variables.shape) if size == 1)
    (is_negative,) = executor.compute((values < 0).any(axis=others, keepdims=True))
    lifted = (np.bincount(variables.ravel(), is_negative.ravel()) > 0)[variables]
    return replace(levels, floor=np.where(lifted, -np.inf, levels.floor))


def _blank(calendar: Calendar, shape: Sequence[int]) -> Seasons:
    rows = np.zeros((*shape, calendar.width), np.float32)
    return Seasons(calendar, np.zeros(shape), np.ones(shape), np.zeros(shape), np.zeros(shape), rows, rows.copy())


def _place(whole: Seasons, where: object, part: Seasons) -> None:
    for name in ARRAYS:
        getattr(whole, name)[where] = getattr(part, name)


def _fit_block(
    block: np.ndarray, days: np.ndarray, calendar: Calendar, levels: Levels, kinds: np.ndarray, device: str
) -> Seasons:
    seasons = _blank(calendar, block.shape[:-1])
    for kind in np.unique(kinds):
        members = kinds == kind
        multiplies = bool(levels.multiplies[members].any())
        scales = levels.scale[members][:, 0]
        _place(seasons, members, fit_series(block[members], days, calendar, scales, multiplies, device))
    return seasons


def fit_seasons(
    values: da.Array,
    days: np.ndarray,
    calendar: Calendar,
    axes: Sequence[Axis],
    variables: np.ndarray,
    levels: Levels,
    tile_store: TileStore,
) -> Seasons:
    """Fit every series of `values`, whose last mode is time. The blocks depend on the shape alone."""
    shape = values.shape[:-1]
    lengths = list(shape)
    while math.prod(lengths) > max(1, BLOCK_ENTRIES // len(days)):
        longest = int(np.argmax(lengths))
        lengths[longest] = math.ceil(lengths[longest] / 2)
    blocks = tile_store.rechunk(values, da.core.normalize_chunks((*lengths, len(days)), values.shape), lasting=False)
    kinds = np.broadcast_to(variables[..., 0], shape)
    regions = regions_of(blocks)
    jobs = [
        call(
            _fit_block, block, days, calendar, Baseline(levels).on(region).levels, kinds[region[:-1]], tile_store.device
        )
        for region, block in zip(regions, chunks_of(blocks)[0], strict=True)
    ]
    log.info("fitting each series' %s", ", ".join(["level", *calendar.names]))
    seasons = _blank(calendar, shape)
    executor = tile_store.on_threads(math.prod(lengths) * len(days), "float32").executor
    for region, part in zip(regions, executor.compute(*jobs, doing="fitting the seasons"), strict=True):
        _place(seasons, region[:-1], part)
    lacking = seasons.readings < MIN_READINGS
    borrowed = seasons.map(borrower(lacking, axes[:-1], kinds))
    return replace(borrowed, readings=np.where(lacking, 0, seasons.readings))


def _residual_block(block: np.ndarray, baseline: Baseline, units: Standardisation) -> np.ndarray:
    return units.mean + units.scale * baseline.standardise(block)


def residuals(values: da.Array, baseline: Baseline, units: Standardisation) -> da.Array:
    """(Y - B) / A, lazily, in the `units` that the solver will take out again."""
    blocks = [call(_residual_block, block, part, units) for block, part in _with_baselines(values, baseline)]
    return as_array(blocks, values.chunks, values.dtype)


def _scaled_block(block: np.ndarray, baseline: Baseline, centred: bool) -> np.ndarray:
    centre, amplitude, _ = baseline.evaluate(block.dtype, with_usual=False)
    return centre + amplitude * block if centred else amplitude * block


def in_data_units(standard: da.Array, baseline: Baseline, centred: bool) -> da.Array:
    """A times `standard`, lazily, and if `centred` B as well."""
    blocks = [call(_scaled_block, block, part, centred) for block, part in _with_baselines(standard, baseline)]
    return as_array(blocks, standard.chunks, standard.dtype)


def _extend_block(block: np.ndarray, baseline: Baseline) -> Seasons:
    assert baseline.seasons and baseline.days is not None
    return baseline.seasons.extended(block, baseline.days)


def extend_seasons(values: da.Array, baseline: Baseline, executor: Executor) -> Seasons:
    """The seasons of `baseline`, once they have taken in the new readings `values`."""
    assert baseline.seasons
    values = values.rechunk(
        {**dict.fromkeys(range(values.ndim - 1), "auto"), -1: -1}, block_size_limit=4 * BLOCK_ENTRIES
    )
    regions = regions_of(values)
    jobs = [
        call(_extend_block, block, baseline.on(at)) for at, block in zip(regions, chunks_of(values)[0], strict=True)
    ]
    seasons = baseline.seasons.map(np.copy)
    for region, part in zip(regions, executor.compute(*jobs), strict=True):
        _place(seasons, region[:-1], part)
    return seasons


def shared_loadings(baseline: Baseline, usual: np.ndarray) -> np.ndarray:
    """How far each entry moves when the factor that all series share on a day is 1."""
    assert baseline.seasons
    return np.where(baseline.levels.multiplies > 0, usual, baseline.seasons.unit[..., None].astype(usual.dtype))


def _shared_sums(
    block: np.ndarray, baseline: Baseline, kinds: np.ndarray, days: np.ndarray, shape: tuple
) -> np.ndarray:
    """(2, variables, days): the sums of the residuals and of their loadings, each series in its own unit."""
    assert baseline.seasons
    usual = baseline.evaluate(block.dtype).usual
    gaps = np.isnan(block)
    units = baseline.seasons.unit.reshape(-1)
    kinds = np.broadcast_to(kinds, block.shape[:-1])
    weights = (np.equal.outer(np.arange(shape[0]), kinds.ravel()) / units).astype(block.dtype)
    sums = np.zeros((2, *shape))
    for total, part in zip(sums, (block - usual, shared_loadings(baseline, usual)), strict=True):
        by_step = weights @ np.where(gaps, 0, part).reshape(len(units), -1)
        total[:] = [np.bincount(days, row, shape[1]) for row in by_step]
    return sums


def fit_shared(values: da.Array, baseline: Baseline, variables: np.ndarray, executor: Executor) -> np.ndarray:
    """(variables, steps): what all series of a variable share on each step's day, beyond their seasons."""
    assert baseline.seasons and baseline.days is not None
    days = np.unique(np.floor(baseline.days + 1e-6), return_inverse=True)[1]
    shape = (int(variables.max()) + 1, int(days.max()) + 1)
    parts = [
        call(_shared_sums, block, part, cut(variables, region)[..., 0], days[region[-1]], shape)
        for region, (block, part) in zip(regions_of(values), _with_baselines(values, baseline), strict=True)
    ]
    errors, loadings = executor.total(parts)
    return (errors / (loadings + SHARED_PRIOR * len(days) / shape[1]))[:, days]
