"""Spikes in a field with no time to speak of: a map, a picture, a volume."""

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np

from glskf_dist.runtime.side_by_side import side_by_side
from glskf_dist.screening import thresholds
from glskf_dist.screening.clock import Clock
from glskf_dist.screening.codes import find_codes
from glskf_dist.screening.noise import tail_limit
from glskf_dist.screening.readings import Readings
from glskf_dist.screening.robust import median_of_three, second_highest
from glskf_dist.screening.series import SeriesBlock


def find_field_codes(values: np.ndarray) -> np.ndarray:
    """Which of `values` are error codes. The whole field is read as one series."""
    codes = find_codes(SeriesBlock(values.reshape(1, -1), Clock(np.arange(values.size), 1))).reshape(values.shape)
    return codes & ((values < 0) | (values > thresholds.BRIGHTEST_PIXEL))


def _nearest(values: np.ndarray, axis: int) -> list[np.ndarray]:
    """The nearest readings on either side along `axis`."""
    moved = np.moveaxis(values, axis, -1)
    readings = Readings(moved.reshape(-1, moved.shape[-1]))
    sides = readings.neighbours(readings.values)
    for side in sides:
        side[readings.firsts[readings.firsts == readings.lasts]] = np.nan
    return [np.moveaxis(readings.spread(side).reshape(moved.shape), -1, axis) for side in sides]


def _diagonal(values: np.ndarray, axes: Sequence[int]) -> list[np.ndarray]:
    """The four cells across the corners, in the plane of `axes`."""
    padded = np.pad(values, [(int(axis in axes),) * 2 for axis in range(values.ndim)], constant_values=np.nan)
    plane = np.moveaxis(padded, axes, (0, 1))
    sides = (slice(None, -2), slice(2, None))
    return [np.moveaxis(plane[corner], (0, 1), axes) for corner in itertools.product(sides, sides)]


def find_field_spikes(values: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Which of `values` lie beyond their neighbours along `axes` by much of the field's range, and by its roughness."""
    spikes = np.zeros(values.shape, bool)
    neighbours = list(itertools.chain(*side_by_side([partial(_nearest, values, axis) for axis in axes])))
    seen = np.flatnonzero(values == values)
    sample = seen[:: 1 + len(seen) // thresholds.SAMPLE_ENTRIES]
    steps = np.abs(values.take(sample) - neighbours[0].take(sample))
    steps = steps[steps > 0]
    # The median of a reading and its two neighbours shows the field's range with next to no spikes.
    levels = median_of_three(*(each.take(sample) for each in (values, *neighbours[:2])))
    if len(steps) < thresholds.FEWEST_READINGS:
        return spikes
    low, high = np.nanquantile(levels, (0.01, 0.99))
    limit = max(thresholds.FIELD_RANGE * (high - low), tail_limit(steps) * np.quantile(steps, 0.9))

    # A spike is far from at least one of its first two neighbours, and few readings are.
    which = np.nonzero(np.fmax(np.abs(values - neighbours[0]), np.abs(values - neighbours[1])) > limit)
    around = np.array([side[which] for side in (*neighbours, *_diagonal(values, axes[-2:]))])
    for sign in (1, -1):
        level = sign * values[which] - limit
        found = level > np.fmax.reduce(sign * around)
        # One neighbour vouches for the end of a thin line, but not where spikes are common enough to touch.
        if np.count_nonzero(found) > thresholds.COMMON_SHARE * len(seen):
            found = level > second_highest(sign * around)
        spikes[which] |= found
    return spikes
