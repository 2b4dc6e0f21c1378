"""From a labelled array to the solver's tensor, and back.

The solver's modes are sorted by length and name, so a result cannot depend on the input's order of dimensions.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from uuid import uuid4

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from glskf_dist.config import Frame
from glskf_dist.errors import InputError, unknown
from glskf_dist.io.calendar import Grid, daily_grid, dated_dims, instants, plain_grid, wall_clock
from glskf_dist.io.graphs import as_graph, graph_from_coordinates
from glskf_dist.kernels.axis import Axis, Graph
from glskf_dist.linalg.bases import EIGEN_LIMIT
from glskf_dist.tensor.canvas import Canvas, build_canvas
from glskf_dist.tensor.folding import BLOCK_NAMES, DAY_NAMES, Folding
from glskf_dist.tensor.frames import block_grid


def check_data(data: object) -> None:
    if isinstance(data, xr.Dataset):
        raise InputError(f"the data is a Dataset; pick one of its variables: {', '.join(map(str, data.data_vars))}")
    if not isinstance(data, xr.DataArray):
        raise InputError(f"the data is a {type(data).__name__}; wrap it in an xarray.DataArray with named dimensions")
    if data.dtype.kind not in "fiu":
        what = "text" if data.dtype.kind in "OSUT" else f"{data.dtype} values"
        raise InputError(f"the data holds {what}; convert it to real numbers, with NaN in the gaps")
    if not data.ndim:
        raise InputError("the data has no dimension; give an array with at least one")
    if len(set(data.dims)) < data.ndim or not all(isinstance(dim, str) for dim in data.dims):
        raise InputError(f"the dimensions {data.dims} need distinct names in text; rename them")
    if not data.size:
        raise InputError(f"the data has no observed value: its shape is {data.shape}; check the selection")


def lazy(array: object) -> da.Array:
    """`array` as a Dask array. Its chunks are read-only views of a NumPy array, of which Dask would make a copy."""
    if type(array) is not np.ndarray or array.dtype.hasobject:
        return array if isinstance(array, da.Array) else da.from_array(array, chunks="auto", name=False)
    view = np.asarray(array, order="C").view()
    view.flags.writeable = False
    chunks = da.core.normalize_chunks("auto", view.shape, dtype=view.dtype)
    name = f"array-{uuid4().hex}"
    regions = zip(np.ndindex(*map(len, chunks)), da.core.slices_from_chunks(chunks), strict=True)
    return da.Array({(name, *index): view[*region, ...] for index, region in regions}, name, chunks, meta=view)


def describe_axis(data: xr.DataArray, dim: str) -> Axis:
    """Distances along `dim` from its coordinate. One grid step is the median spacing."""
    size, index = data.sizes[dim], data.indexes.get(dim)
    if index is None:
        return Axis(dim, size)
    timed = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    labels = None if timed else tuple(map(str, index))
    if isinstance(index, xr.CFTimeIndex):
        timed, labels, index = True, None, instants(data, dim)
    if not timed and index.dtype.kind not in "fiu":
        return Axis(dim, size, labels=labels, categorical=True)
    if index.hasnans:
        raise InputError(f'the coordinate "{dim}" has missing entries; fill or drop them')
    points = ((index - index.min()) / np.timedelta64(1, "ms") if timed else index).to_numpy(dtype=float)
    points = points - points.min()
    spacings = np.diff(np.unique(points))
    if not len(spacings):
        return Axis(dim, size, step_seconds=1.0 if timed else None, labels=labels)
    step = float(np.quantile(spacings, 0.5, method="lower"))
    # Coordinates in float32 are even only to a few digits.
    regular = np.allclose(np.diff(points), np.diff(points)[0], rtol=2e-3, atol=0)
    monotonic = index.is_monotonic_increasing or index.is_monotonic_decreasing
    positions = None if regular else points / step
    return Axis(dim, size, positions, step / 1000 if timed else None, labels, not (timed or monotonic))


@dataclass(frozen=True)
class Layout:
    """The solver's tensor: a canvas whose time may be folded, with its modes sorted."""

    canvas: Canvas
    folding: Folding | None
    folded: str | None  # the dimension that is folded
    frame: Frame | None

    @cached_property
    def unsorted_axes(self) -> list[Axis]:
        """The modes in the canvas's order."""
        return self.folding.axes(self.canvas.axes) if self.folding else self.canvas.axes

    @cached_property
    def order(self) -> tuple[int, ...]:
        """For each of `axes`, its place among the `unsorted_axes`."""
        axes = self.unsorted_axes
        return tuple(sorted(range(len(axes)), key=lambda place: (axes[place].size, axes[place].name)))

    @property
    def axes(self) -> list[Axis]:
        return [self.unsorted_axes[place] for place in self.order]

    @property
    def names(self) -> list[str]:
        return [axis.name for axis in self.axes]

    def fold(self, canvas: da.Array) -> da.Array:
        """From the canvas to the tensor."""
        return (self.folding.fold_lazily(canvas) if self.folding else canvas).transpose(self.order)

    def unfold(self, tensor: da.Array, blend: bool = True) -> da.Array:
        """From the tensor to the canvas."""
        unsorted = tensor.transpose(tuple(np.argsort(self.order)))
        return self.folding.unfold_lazily(unsorted, blend) if self.folding else unsorted

    def to_tensor(self, array: np.ndarray | da.Array) -> da.Array:
        """`array` has the input's shape."""
        return self.fold(self.canvas.spread(lazy(array)))

    def from_tensor(self, tensor: da.Array) -> da.Array:
        return self.canvas.collect(self.unfold(tensor))

    def index_of(self, name: str) -> int:
        if name not in self.names:
            raise unknown("mode", name, self.names)
        return self.names.index(name)


def _graph_of(graphs: Mapping[str, object], data: xr.DataArray, dim: str) -> Graph | None:
    if dim not in graphs:
        return graph_from_coordinates(data, dim)
    given = graphs[dim]
    return given if isinstance(given, Graph) else as_graph(given, data, dim)


def describe_axes(data: xr.DataArray, graphs: Mapping[str, object] | None) -> list[Axis]:
    """One axis for each dimension, with its graph."""
    if graphs is not None and not isinstance(graphs, Mapping):
        raise InputError('graphs must map a dimension to its graph, as in graphs={"sensor": weights}')
    graphs = graphs or {}
    for dim in graphs:
        if dim not in data.dims:
            raise unknown("mode in graphs", dim, data.dims)
    return [
        replace(
            describe_axis(data, dim),
            graph=_graph_of(graphs, data, dim),
        )
        for dim in map(str, data.dims)
    ]


def _grid_to_fold(data: xr.DataArray, dim: str, block: int | None) -> Grid:
    if dim not in data.dims:
        raise unknown("mode to fold", dim, data.dims)
    grid = None
    if dim in dated_dims(data):
        grid = block_grid(data, dim) if block else daily_grid(wall_clock(data, dim))
    if grid is None:
        raise InputError(f'cannot fold "{dim}": it needs timestamps at a step that divides a day; remove model.fold')
    if taken := set(BLOCK_NAMES if block else DAY_NAMES) & set(data.dims) - {dim}:
        raise InputError(f'cannot fold "{dim}": a dimension is already called "{taken.pop()}"; rename that one')
    return replace(grid, shape=(math.ceil(math.prod(grid.shape) / block), block)) if block else grid


def build_layout(
    data: xr.DataArray, axes: list[Axis], fold: str | None, frame: Frame | None = None, as_given: Collection[str] = ()
) -> Layout:
    """Fold the dimension `fold`, or else give a long time axis its absent timestamps, unless it is in `as_given`."""
    settings = frame or Frame()
    if fold is not None:
        folded = _grid_to_fold(data, fold, settings.block)
        folding = Folding(folded.shape[1], settings.margin, by_days=not settings.block)
        return Layout(build_canvas(data, axes, fold, folded, settings), folding, fold, frame)
    time = next(iter(dated_dims(data)), None)
    grid = None
    if time is not None and time not in as_given:
        axis = axes[data.dims.index(time)]
        if axis.positions is not None and axis.size > EIGEN_LIMIT and not axis.graph:
            grid = plain_grid(instants(data, time))
    return Layout(build_canvas(data, axes, time, grid, settings), None, None, frame)
