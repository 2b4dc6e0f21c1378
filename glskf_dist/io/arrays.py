"""Files that hold an array rather than a table, opened as labelled data with NaN in the gaps."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from glskf_dist.errors import InputError
from glskf_dist.io import conventions, masks, matrices, media
from glskf_dist.io.kinds import looks_like_array
from glskf_dist.io.matrices import Matrix
from glskf_dist.io.names import DAY_NAMES, TIME_NAMES
from glskf_dist.io.reading import MATRIX_SUFFIXES, split_name, suffix_of
from glskf_dist.io.record import variables_of
from glskf_dist.io.stores import open_dataset, pick_variable
from glskf_dist.storage.paths import is_zarr


def open_array(
    path: Path,
    *,
    var: str | None = None,
    variables: Sequence[str] = (),
    dims: Sequence[str] | None = None,
    mask: Path | None = None,
    missing: Sequence[float | str] = (),
    invert_mask: bool = False,
) -> xr.Dataset:
    """Open `path`, with NaN in the gaps of the variables to fill.

    Args:
        var: The variable, where the file has several. The others along its dimensions stay in the dataset.
        variables: Several variables, in place of `var`.
        dims: Names for the dimensions, in order, of the variable that has the most.
        mask: A file, or `FILE:NAME`, whose zeros or dark pixels are the gaps.
        missing: Values that mean a gap.
        invert_mask: The mask's other entries are the gaps.
    """
    dataset, names = _open(path, variables or [var], "--var")
    try:
        main = max((dataset[name] for name in names), key=lambda data: data.ndim)
        renamed = _renaming(main, dims, dataset, path)
        opened = dataset
        for name in names:
            data = dataset[name]
            if data.dtype.kind in "fiu":
                data = _without(data, [_equal_to(data, value) for value in missing])
                if mask is not None and data.ndim == main.ndim:
                    data = _masked(data, mask, invert_mask, renamed)
            if renamed and "source_dims" in data.attrs:
                data = data.assign_attrs(source_dims=",".join(renamed.get(str(dim), str(dim)) for dim in data.dims))
            opened = opened.assign({name: data.variable})
        opened = opened.rename(renamed)
    except BaseException:
        dataset.close()
        raise
    opened.set_close(dataset.close)
    return opened


def with_calendar(dataset: xr.Dataset, start: pd.Timestamp | None, step: pd.Timedelta | None, path: Path) -> xr.Dataset:
    """Give dates to the dimension that is named for time. Beside a dimension of days, it is the time of day."""
    if start is None or step is None:
        raise InputError(f"{path} holds an array, which takes its dates from --start and --step together; pass both")
    for dim, index in dataset.indexes.items():
        if isinstance(index, pd.DatetimeIndex | xr.CFTimeIndex):
            raise InputError(f'{path} has dates along "{dim}" already; leave out --start and --step')
    named = {str(dim).lower(): dim for dim in dataset.dims}
    day = next((named[name] for name in DAY_NAMES if name in named), None)
    time = next((named[name] for name in TIME_NAMES if name in named), None)
    if day is not None and time is not None:
        slots = pd.timedelta_range(start - start.normalize(), periods=dataset.sizes[time], freq=step, unit="ns")
        if len(slots) * step > pd.Timedelta(days=1):
            raise InputError(f'the {len(slots)} steps of "{time}" in {path} last over a day; correct --step or --dims')
        days = pd.date_range(start.normalize(), periods=dataset.sizes[day], unit="ns")
        return dataset.assign_coords({day: days, time: slots})
    dim = day or time
    if dim is None:
        raise InputError(f'no dimension of {path} is named for time; call one "time", as in --dims time,sensor')
    if (dataset.sizes[dim] - 1) * step.value + start.value > pd.Timestamp.max.value:
        raise InputError(f'the {dataset.sizes[dim]:,} steps of "{dim}" in {path} end after 2261; correct --step')
    return dataset.assign_coords({dim: pd.date_range(start, periods=dataset.sizes[dim], freq=step, unit="ns")})


def _masked(data: xr.DataArray, mask: Path, invert: bool, renamed: dict[str, str]) -> xr.DataArray:
    gaps = _read_mask(mask)
    gaps = gaps.rename({new: old for old, new in renamed.items() if new in gaps.dims and new not in data.dims})
    return masks.apply_mask(_as_float(data), masks.fitted_to(~gaps if invert else gaps, data, mask), mask)


def _open(path: Path, wanted: Sequence[str | None], option: str) -> tuple[xr.Dataset, list[str]]:
    """The file's variables, and the names of the chosen ones, which have NaN in the gaps that their format marks."""
    if media.writes(path) and not path.is_dir():
        dataset = media.read_media(path).to_dataset()
        return dataset, [str(pick_variable(dataset, name, path).name) for name in wanted]
    in_zarr = is_zarr(path)
    if suffix_of(path) in MATRIX_SUFFIXES and not in_zarr:
        return _gathered(matrices.load_matrices(path), wanted, path, option)
    if in_zarr and (arrays := conventions.unlabelled_zarr(path)):
        dataset, names = _gathered(arrays, wanted, path, option)
    else:
        opened = open_dataset(path)
        if not opened.data_vars:
            opened.close()
            cure = (
                "add the group's name to the path" if in_zarr else "copy the group's variables to a file of their own"
            )
            raise InputError(f"{path} has no variable at its top level; if the data is in a group, {cure}")
        edges = {item.attrs.get(key) for item in opened.variables.values() for key in ("bounds", "climatology")}
        dataset = opened.set_coords([key for key in opened.data_vars if key in edges])
        dataset = dataset.reset_coords([name for name in wanted if name in dataset.coords and name not in dataset.dims])
        dataset.set_close(opened.close)
        names = [] if any(wanted) else variables_of(dataset)
        names = names or [str(pick_variable(dataset, name, path).name) for name in wanted]
    for name in names:
        data = dataset[name]
        if data.dtype.kind in "fiu":
            unwritten = conventions.unwritten_chunks(data, path) if in_zarr else conventions.default_fill(data)
            data = _without(data, [unwritten, conventions.outside_valid_range(data)])
            data.attrs = {key: value for key, value in data.attrs.items() if key not in conventions.RANGE_ATTRIBUTES}
            dataset[name] = data.variable
    return dataset, names


def _gathered(
    arrays: Mapping[str, Matrix | xr.DataArray], wanted: Sequence[str | None], path: Path, option: str
) -> tuple[xr.Dataset, list[str]]:
    """The chosen arrays, and those of their shape that `--where` may name."""
    names = [matrices.choose_matrix(arrays, name, path, option) for name in wanted]
    chosen = {name: _labelled(arrays[name], path) for name in names}
    main = chosen[names[0]]
    for name, data in chosen.items():
        if data.shape != main.shape:
            raise InputError(f'"{names[0]}" and "{name}" in {path} differ in shape; give --variables of one shape')
        if data.dtype.kind in "iu":
            data.attrs["source_dtype"] = data.dtype.name
    others = {
        key: (main.dims, _labelled(array, path).data)
        for key, array in arrays.items()
        if key not in chosen and array.shape == main.shape
    }
    # As coordinates, they leave no doubt about which variable is meant.
    return xr.Dataset(chosen | others) if any(wanted) else xr.Dataset(chosen, others), names


def _labelled(array: Matrix | xr.DataArray, path: Path) -> xr.DataArray:
    if isinstance(array, xr.DataArray):
        return array
    values = matrices.dense(array, path)
    return xr.DataArray(values.astype(values.dtype.newbyteorder("="), copy=False)).rename(None)


def _as_float(data: xr.DataArray) -> xr.DataArray:
    return data.copy(data=data.data.astype(np.result_type(data.dtype, np.float32), copy=False))


def _without(data: xr.DataArray, marks: list[np.ndarray | da.Array | None]) -> xr.DataArray:
    """`data` with NaN where any of `marks` is true. Integers stay integers if none is."""
    for gaps in marks:
        if gaps is not None and (data.dtype.kind == "f" or gaps.any()):
            data = data.copy(data=np.where(gaps, np.nan, _as_float(data).data))
    return data


def _equal_to(data: xr.DataArray, value: float | str) -> np.ndarray | da.Array:
    try:
        number = float(value)
    except ValueError:
        raise InputError(f'the file holds only numbers, so "{value}" cannot mark a gap; give a number') from None
    if "scale_factor" in data.encoding and (slack := conventions.half_step(data)):
        return abs(data.data - number) < slack
    return data.data == number


def _renaming(data: xr.DataArray, dims: Sequence[str] | None, dataset: xr.Dataset, path: Path) -> dict[str, str]:
    if dims is None:
        return {}
    names = list(dims)
    if len(names) != data.ndim or len(set(names) - {""}) != data.ndim:
        shape = " x ".join(map(str, data.shape))
        raise InputError(
            f"the array in {path} is {shape}; give --dims {data.ndim} different names, with commas between"
        )
    if taken := (set(names) - set(data.dims)) & {*dataset.variables, *dataset.dims}:
        raise InputError(f'{path} already uses the name "{taken.pop()}"; give --dims another')
    return {str(old): new for old, new in zip(data.dims, names, strict=True) if old != new}


def _read_mask(location: Path) -> xr.DataArray:
    """True in the gaps."""
    path, name = split_name(location)
    if path.exists() and not looks_like_array(path):
        raise InputError(
            f"the mask {path} is no array; give an image, a video, NIfTI, .npy, .npz, .mat, NetCDF or Zarr"
        )
    if media.is_picture(path):
        return masks.dark_pixels(media.read_media(path))
    if is_zarr(path) and (arrays := conventions.unlabelled_zarr(path)):
        dataset, (name,) = _gathered(arrays, [name], path, "FILE:NAME")
    elif suffix_of(path) in MATRIX_SUFFIXES or media.writes(path):
        dataset, (name,) = _open(path, [name], "FILE:NAME")
    else:  # an empty chunk of a mask is a run of zeros, so the conventions for values do not apply
        dataset = open_dataset(path)
        name = name or matrices.choose_matrix({str(key): dataset[key] for key in dataset}, None, path, "FILE:NAME")
        pick_variable(dataset.reset_coords(), name, path)
    marks = dataset[name]
    if marks.dtype.kind not in "bfiu":
        raise InputError(f"the mask {path} holds {marks.dtype} values; give booleans, or 0 and 1")
    return (marks.isnull() | (marks == 0)).reset_coords(drop=True)
