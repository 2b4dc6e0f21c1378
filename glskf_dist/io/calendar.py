"""Timestamps as slots of a regular grid, plain or folded into day x time of day."""

from dataclasses import dataclass

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

SECOND = 10**9
DAY = 86_400 * SECOND
SPARSEST = 4  # a grid with more slots than this for each timestamp is no description of them


@dataclass(frozen=True)
class Grid:
    slots: np.ndarray  # of each timestamp, counted through the flattened `shape`
    shape: tuple[int, ...]  # (slots,) or (days, slots a day)
    step: int  # in nanoseconds
    origin: pd.Timestamp  # of slot 0

    def spread(self, array: da.Array, axis: int) -> da.Array:
        """Put `axis` on the grid, with NaN in the slots that no timestamp has.

        When clocks go back, two timestamps share a slot: it takes the first of them that was observed.
        """
        size, count = int(np.prod(self.shape)), len(self.slots)
        first, last = np.full(size, count), np.full(size, count)
        first[self.slots[::-1]], last[self.slots] = np.arange(count)[::-1], np.arange(count)
        if size != count or (first != np.arange(size)).any():
            blank = da.full_like(da.take(array, [0], axis=axis), np.nan)
            padded = da.concatenate([array, blank], axis=axis)
            array = da.take(padded, first, axis=axis)
            if (first != last).any():
                array = da.where(da.isnan(array), da.take(padded, last, axis=axis), array)
        if len(self.shape) == 2:
            array = array.rechunk({axis: self.shape[1] * max(1, max(array.chunks[axis]) // self.shape[1])})
        return array.reshape(*array.shape[:axis], *self.shape, *array.shape[axis + 1 :])

    def collect(self, array: da.Array, axis: int) -> da.Array:
        """The inverse of `spread`."""
        if len(self.shape) == 2:
            array = array.rechunk({axis + 1: -1}).reshape(*array.shape[:axis], -1, *array.shape[axis + 2 :])
        if np.array_equal(self.slots, np.arange(array.shape[axis])):
            return array
        return da.take(array, self.slots, axis=axis)


def time_dims(data: xr.DataArray) -> list[str]:
    """Dimensions whose coordinate holds timestamps, the longest first."""
    dims = [str(dim) for dim in data.dims if isinstance(data.indexes.get(dim), pd.DatetimeIndex)]
    return sorted(dims, key=lambda dim: (-data.sizes[dim], dim))


def wall_clock(data: xr.DataArray, dim: str) -> pd.DatetimeIndex:
    """The times along `dim` as people there read them. Tables with a zone are stored in UTC, beside `local_time`."""
    local = data.coords.get("local_time")
    if local is not None and local.dims == (dim,) and local.dtype.kind == "M":
        return pd.DatetimeIndex(local.to_numpy())
    return data.indexes[dim]


def nanoseconds(times: pd.Index) -> np.ndarray:
    return times.as_unit("ns").asi8


def _grid(times: pd.DatetimeIndex) -> tuple[np.ndarray, int] | None:
    """Slots counted from the first timestamp, and the step; or None if the timestamps follow no grid."""
    if times.hasnans or times.nunique() < 2:
        return None
    offsets = nanoseconds(times) - nanoseconds(times).min()
    spacings, counts = np.unique(np.diff(np.unique(offsets)), return_counts=True)
    step = int(spacings[counts.argmax()])
    # Loggers stamp a little early or late, so a tenth of a step is forgiven.
    rounded = int(round(float(np.median(np.repeat(spacings, counts))) / (60 * SECOND)) * 60 * SECOND)
    for candidate in (rounded, step):
        if candidate:
            slots = np.round(offsets / candidate).astype(int)
            near = np.abs(offsets - slots * candidate).max() <= candidate / 10
            if near and slots.max() < SPARSEST * len(slots):
                return slots, candidate
    return None


def plain_grid(times: pd.DatetimeIndex) -> Grid | None:
    """The grid of instants, if each timestamp has a slot of its own."""
    found = _grid(times)
    if found is None or len(np.unique(found[0])) < len(times):
        return None
    return Grid(found[0], (int(found[0].max()) + 1,), found[1], times.min())


def daily_grid(times: pd.DatetimeIndex) -> Grid | None:
    """Day x time of day by the wall clock, which traffic follows; or None if the step does not divide a day."""
    wall = times.tz_localize(None)
    found = _grid(wall)
    if found is None or DAY % found[1] or found[1] == DAY:
        return None
    slots, step = found
    per_day = DAY // step
    lead = (wall.min() - wall.min().normalize()).value // step
    slots = slots + lead
    days = int(slots.max()) // per_day + 1
    repeats = np.bincount(slots)
    # Clocks go back one hour a year. More repeats than that are not a calendar's doing.
    if repeats.max() > 2 or (repeats == 2).sum() > max(1, per_day // 24) * (days // 365 + 1):
        return None
    return Grid(slots, (days, per_day), step, wall.min() - pd.Timedelta(lead * step))
