"""A bounded sample of tiles, so that choosing settings costs no more on a year than on a month."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from glskf_dist.engine.runner import task
from glskf_dist.engine.scan import Summary

MOST_TILES = 4

Window = list[np.ndarray]  # sorted indices on each mode


class Sample(NamedTuple):
    """Tiles of one shape, stacked on a first axis, standardised, with NaN in the gaps."""

    values: np.ndarray
    wanted: np.ndarray  # the gaps that the user wants filled


def shrink(shape: Sequence[int], least: Sequence[int], entries: int) -> list[int]:
    """Trim the longest modes until the tile has at most `entries`, but none below its `least`."""
    lengths = list(shape)
    while math.prod(lengths) > entries:
        loose = [axis for axis, length in enumerate(lengths) if length > least[axis]]
        if not loose:
            break
        axis = max(loose, key=lambda axis: lengths[axis])
        lengths[axis] = max(least[axis], int(0.9 * lengths[axis]))
    return lengths


def place_windows(summary: Summary, lengths: Sequence[int], count: int) -> list[Window]:
    """Up to `count` windows, spread evenly through the observed values."""
    count = min(count, math.prod(len(counts) // length for counts, length in zip(summary.counts, lengths, strict=True)))
    windows: list[Window] = [[] for _ in range(count)]
    for axis, (counts, length) in enumerate(zip(summary.counts, lengths, strict=True)):
        centres = np.searchsorted(np.cumsum(counts), (np.arange(count) + 0.5) / count * counts.sum())
        # Modes take their stops in different orders, so that the windows do not line up on a diagonal.
        for window, centre in zip(windows, np.roll(centres, axis), strict=True):
            window.append(np.arange(length) + np.clip(centre - length // 2, 0, len(counts) - length))
    return windows


def _cut(array: da.Array, windows: Sequence[Window]) -> da.Array:
    tiles = []
    for window in windows:
        tile = array
        for axis, indices in enumerate(window):
            run = indices[-1] - indices[0] == len(indices) - 1
            tile = tile[(slice(None),) * axis + (slice(indices[0], indices[-1] + 1) if run else indices,)]
        tiles.append(tile.rechunk(-1))
    return da.stack(tiles).rechunk(-1)


def _standardise(values: np.ndarray, wanted: np.ndarray | None, mean: float, scale: float) -> Sample:
    standard = np.ascontiguousarray((values.astype(float) - mean) / scale, dtype=np.float32)
    return Sample(standard, np.isnan(standard) if wanted is None else np.isnan(standard) & (wanted > 0))


def read_sample(values: da.Array, wanted: da.Array | None, windows: Sequence[Window], summary: Summary) -> Delayed:
    """The task that reads a `Sample`: it is cut and used on a worker, not on the driver."""
    cuts = [None if array is None else _cut(array, windows).to_delayed().item() for array in (values, wanted)]
    return task(_standardise, *cuts, *summary.units)
