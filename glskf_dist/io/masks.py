"""Files that mark the gaps in an array: dark pixels and zeros are gaps, the rest is kept."""

import logging
from pathlib import Path

import numpy as np
import xarray as xr

from glskf_dist.errors import InputError

log = logging.getLogger("glskf_dist")


def dark_pixels(picture: xr.DataArray) -> xr.DataArray:
    """Pixels darker than the middle, as they would look on white paper. In a picture of 0 and 1, the zeros."""
    stored = np.dtype(picture.attrs["source_dtype"])
    white = float(np.iinfo(stored).max) if stored.kind in "iu" else 1.0
    grey = picture.mean("channel") if "channel" in picture.dims and not _is_per_channel(picture, white) else picture
    if "alpha" in picture.coords:
        grey = white - (white - grey.fillna(0)) * picture["alpha"] / white
    low, high = float(grey.min()), float(grey.max())
    return (grey < (high / 2 if low == 0 and high > 0 else white / 2)).reset_coords(drop=True)


def _is_per_channel(picture: xr.DataArray, white: float) -> bool:
    """Whether it has only pure colours, and more of them than marks drawn on a background would."""
    values = picture.values
    return bool(np.isin(values, (0, white)).all()) and len(np.unique((values > 0) @ np.array([1, 2, 4]))) > 4


def fitted_to(gaps: xr.DataArray, data: xr.DataArray, path: Path) -> xr.Variable:
    """`gaps` along the dimensions of `data`: by name if it has their names, or else by its shape."""
    named = not any(str(dim).startswith("dim_") for dim in gaps.dims)
    if named and all(data.sizes.get(dim) == size for dim, size in gaps.sizes.items()):
        for dim in gaps.dims:
            if dim in gaps.indexes and dim in data.indexes and not gaps.indexes[dim].equals(data.indexes[dim]):
                if not gaps.indexes[dim].is_unique or not data.indexes[dim].isin(gaps.indexes[dim]).all():
                    raise InputError(f'the mask {path} has other labels along "{dim}" than the data; correct them')
                gaps = gaps.sel({dim: data.indexes[dim]})
        return gaps.variable
    values = gaps.data if gaps.shape == data.shape else gaps.data.squeeze()
    starts = [start for start in range(data.ndim) if data.shape[start : start + values.ndim] == values.shape]
    if len(starts) != 1:
        ours, theirs = (" x ".join(map(str, shape)) for shape in (gaps.shape, data.shape))
        cause = "fits it in more than one way" if starts else "does not fit it"
        raise InputError(f"the data is {theirs}, and the mask {path}, {ours}, {cause}; give a mask of the data's shape")
    return xr.Variable(data.dims[starts[0] : starts[0] + values.ndim], values)


def apply_mask(data: xr.DataArray, gaps: xr.Variable, path: Path) -> xr.DataArray:
    share = float(gaps.mean().compute())
    masked = data.copy(data=data.variable.where(~gaps).data)
    # The wrong way round, a mask keeps just the blanked entries.
    kept = xr.Dataset({"low": masked.min(), "high": masked.max()}).compute()
    if not kept["low"] < kept["high"]:
        raise InputError(
            f"the mask {path} leaves nothing but gaps and at most one value: its zeros or dark pixels are the gaps; "
            "if it marks them the other way round, pass --invert-gaps"
        )
    log.log(logging.INFO if share else logging.WARNING, "%s marks %.1f%% of the entries as gaps", path, 100 * share)
    return masked
