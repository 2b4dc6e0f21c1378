"""Which dimensions are time and which are space, and the blocks that follow from that.

Nothing here depends on the data's chunks or on the order of its dimensions.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from glskf_dist.io.calendar import DAY, SECOND, nanoseconds, wall_clock
from glskf_dist.runtime.executor import Executor
from glskf_dist.screening import thresholds
from glskf_dist.screening.clock import DAYS_A_WEEK, Clock
from glskf_dist.tensor.layout import lazy

VARIABLE = "variable"
TIME_NAMES = {"time", "timestamp", "datetime", "step", "t"}
DAY_NAMES = {"day", "days", "date"}
SLOT_NAMES = {"slot", "slots", "time_of_day", "hour", "interval"}
MONTHS_A_YEAR = 12

Rechunk = Callable[[da.Array, tuple[tuple[int, ...], ...]], da.Array]


@dataclass(frozen=True)
class Arrangement:
    others: tuple[str, ...]  # the dimensions that list series, or the cells of a field
    time: tuple[str, ...]  # none, one, or day and slot
    space: tuple[str, ...]  # those of `others` along which neighbours are alike
    clock: Clock | None
    order: np.ndarray | None = None  # sorts the first dimension of time, if that needs it

    @property
    def space_axes(self) -> list[int]:
        return [self.others.index(dim) for dim in self.space]

    def to_blocks(self, data: xr.DataArray, rechunk: Rechunk) -> da.Array:
        """`data` as (others..., time), cut into the blocks that are screened."""
        array = lazy(data.data).transpose(data.get_axis_num((*self.others, *self.time)))
        axis = len(self.others)
        if self.order is not None:
            array = da.take(array, self.order, axis=axis)
        if len(self.time) == 2:
            array = array.rechunk({axis + 1: -1}).reshape(*array.shape[:axis], -1)
        return rechunk(array, self._chunks(data))

    def from_blocks(self, array: da.Array, like: xr.DataArray) -> da.Array:
        axis = len(self.others)
        if len(self.time) == 2:
            array = array.reshape(*array.shape[:axis], *(like.sizes[dim] for dim in self.time))
        if self.order is not None:
            array = da.take(array, np.argsort(self.order), axis=axis)
        return array.transpose([(*self.others, *self.time).index(str(dim)) for dim in like.dims])

    def _chunks(self, data: xr.DataArray) -> tuple[tuple[int, ...], ...]:
        sizes = [data.sizes[dim] for dim in self.others]
        # Variables, and the channels of a field, have units of their own.
        parts = [
            size if dim == VARIABLE or (self.space and dim not in self.space and size < thresholds.SHORTEST_AXIS) else 1
            for dim, size in zip(self.others, sizes, strict=True)
        ]
        lengths = [size // count for size, count in zip(sizes, parts, strict=True)]
        windows = []
        most = thresholds.BLOCK_ENTRIES
        if self.clock:
            windows = [self._windows(data, self.clock, math.prod(lengths))]
            most = max(1, most // windows[0][0])
            if not self.space:
                most = min(most, thresholds.MOST_BLOCK_SERIES)
        while math.prod(lengths) > most:
            axis = int(np.argmax(lengths))
            parts[axis] += 1
            lengths[axis] = math.ceil(sizes[axis] / parts[axis])
        return (*(_split(size, count) for size, count in zip(sizes, parts, strict=True)), *windows)

    def _windows(self, data: xr.DataArray, clock: Clock, series: int) -> tuple[int, ...]:
        """The lengths of the windows of time. They hold whole days where the day is a dimension."""
        weeks = thresholds.WINDOW_CYCLES * (clock.period or thresholds.UNKNOWN_CYCLE)
        steps = max(
            thresholds.WINDOW_STEPS,
            min(weeks, thresholds.BLOCK_ENTRIES // thresholds.FEWEST_BLOCK_SERIES),
            thresholds.SMALL_BLOCK_ENTRIES // series,
        )
        size = data.sizes[self.time[0]]
        unit = len(clock.ticks) // size
        return tuple(unit * length for length in _split(size, round(len(clock.ticks) / steps)))


def _split(size: int, parts: int) -> tuple[int, ...]:
    """Lengths that add up to `size` and differ by one at most, the longest first."""
    parts = min(max(parts, 1), size)
    return tuple(size // parts + (part < size % parts) for part in range(parts))


def arrange(data: xr.DataArray, executor: Executor) -> Arrangement:
    """Time is told by its coordinate, else by its name, else by being the only smooth dimension."""
    dims = sorted(map(str, data.dims), key=lambda dim: (data.sizes[dim], dim))
    usable = [dim for dim in dims if dim != VARIABLE and data.sizes[dim] > 1]
    time = _labelled_time(data, usable)
    if math.prod(data.sizes[dim] for dim in time) < thresholds.FEWEST_READINGS:
        usable = [dim for dim in usable if dim not in time]
        time = ()
    space: tuple[str, ...] = ()
    long = [dim for dim in usable if dim not in time and data.sizes[dim] >= thresholds.SHORTEST_AXIS]
    if len(long) > 1 or (long and not time):
        sample = _sample(data.transpose(*dims), executor)
        differences = {dim: _differences(sample, dims.index(dim)) for dim in usable}
        smoothness = {dim: 1 - differences[dim][0] / differences[dim][1] for dim in long}
        least = max(thresholds.SMOOTH, thresholds.NEARLY_AS_SMOOTH * max(smoothness.values()))
        space = tuple(dim for dim in long if smoothness[dim] >= least and not _lists_names(data, dim))
        if not time and len(space) < 2:
            time = space or (long[-1],)
            rest = [dim for dim in usable if dim not in time]
            if len(rest) > 1:
                # One series' days differ less than one day's series.
                time = (min(rest, key=lambda dim: differences[dim][1]), *time)
        if len(space) < 2:
            space = ()
    others = tuple(dim for dim in dims if dim not in time)
    if not time:
        return Arrangement(others, (), space, None)
    clock, order = _clock(data, time)
    return Arrangement(others, time, space, clock, order)


def _lists_names(data: xr.DataArray, dim: str) -> bool:
    return dim in data.indexes and data.indexes[dim].dtype.kind not in "fiu"


def _instants(data: xr.DataArray, dim: str) -> np.ndarray | None:
    """Nanoseconds since some midnight, by the wall clock; None if the dimension has no times."""
    index = data.indexes.get(dim)
    if isinstance(index, xr.CFTimeIndex):
        times = index.to_numpy()
        midnight = times.min().replace(hour=0, minute=0, second=0, microsecond=0)
        return np.array([(time - midnight).total_seconds() for time in times]) * SECOND
    if isinstance(index, pd.DatetimeIndex) and not index.hasnans:
        wall = wall_clock(data, dim).tz_localize(None)
        return ((wall - wall.min().normalize()) / np.timedelta64(1, "s")).to_numpy() * SECOND
    if isinstance(index, pd.TimedeltaIndex) and not index.hasnans:
        return nanoseconds(index).astype(float)
    return None


def _labelled_time(data: xr.DataArray, dims: Sequence[str]) -> tuple[str, ...]:
    """The dimensions of time, as far as coordinates and names tell. `dims` has the longest last."""
    instants = {dim: times for dim in dims if (times := _instants(data, dim)) is not None}
    days = [dim for dim in dims if dim.lower() in DAY_NAMES or (dim in instants and not (instants[dim] % DAY).any())]
    named = [dim for dim in dims if dim.lower() in TIME_NAMES]
    slots = [dim for dim in dims if dim.lower() in SLOT_NAMES | TIME_NAMES or dim in instants]
    slots = [dim for dim in slots if dim not in days and (dim not in instants or np.ptp(instants[dim]) < DAY)]
    if days and slots:
        return days[-1], slots[-1]
    if days and days[-1] not in instants and len(dims) > 2:
        return ()  # the slots have an unknown name, so the data must tell
    return tuple((list(instants) or named or days)[-1:])


def _clock(data: xr.DataArray, time: tuple[str, ...]) -> tuple[Clock, np.ndarray | None]:
    """The clock of the sorted steps, and the order that sorts them if they are not."""
    index = data.indexes.get(time[0])
    instants = _instants(data, time[0])
    order = None
    if index is not None and instants is not None and not index.is_monotonic_increasing:
        order = np.argsort(index.to_numpy(), kind="stable")
        instants = instants[order]
    steps = np.arange(math.prod(data.sizes[dim] for dim in time))
    if len(time) == 2:
        return Clock(steps, data.sizes[time[1]]), order
    if instants is None or not np.ptp(instants):
        return Clock(steps, None), order
    step = float(np.median(np.diff(np.unique(instants))))
    if step < 0.75 * DAY:
        period = round(DAY / step)
        step = DAY / period
    elif step < 1.5 * DAY:
        period = DAYS_A_WEEK
    elif 28 * DAY <= step <= 31 * DAY:
        return Clock(steps, MONTHS_A_YEAR), order
    else:
        period = 1
    ticks = np.rint((instants - instants[0]) / step + instants[0] // step).astype(np.int64)
    return Clock(ticks, period), order


def _sample(data: xr.DataArray, executor: Executor) -> np.ndarray:
    """The ranks of a box in the middle of `data`. Ranks make spikes and codes harmless."""
    lengths = list(data.shape)
    while math.prod(lengths) > thresholds.SAMPLE_ENTRIES:
        lengths[int(np.argmax(lengths))] = max(lengths) * 3 // 4
    box = data[tuple(slice((size - n) // 2, (size + n) // 2) for size, n in zip(data.shape, lengths, strict=True))].data
    values = np.asarray(executor.compute(box)[0] if isinstance(box, da.Array) else box, float)
    return pd.Series(values.ravel()).rank().to_numpy().reshape(values.shape)


def _differences(sample: np.ndarray, axis: int) -> tuple[float, float]:
    """The mean difference between neighbours along `axis`, and between entries far apart along it."""
    rows = np.moveaxis(sample, axis, 0)
    shuffled = rows[np.random.default_rng(0).permutation(len(rows))]
    near, far = (np.abs(np.diff(each, axis=0)) for each in (rows, shuffled))
    if np.isnan(near).all() or not np.nansum(far):
        return 1.0, 1.0
    return float(np.nanmean(near)), float(np.nanmean(far))
