"""What the name of a dimension, a coordinate or a variable says of its role."""

import numpy as np
import xarray as xr

TIME_NAMES = ("time_of_day", "slot", "hour", "time", "frame", "step")
DAY_NAMES = ("day", "date")
COLOUR_NAMES = ("channel", "channels", "color", "colour", "rgb", "rgba")
LATITUDE_NAMES = ("latitude", "lat")
LONGITUDE_NAMES = ("longitude", "lon", "lng")
RESULT_NAMES = ("filled", "observed", "lower", "upper", "global_part", "local_part")


def colour_dim(data: xr.DataArray) -> str | None:
    """The last that could be: three unnamed frames come before their three colours."""
    for dim, size in reversed(list(data.sizes.items())):
        name = str(dim).lower()
        if (name in COLOUR_NAMES and size in (3, 4)) or (name.startswith("dim_") and size == 3):
            return str(dim)
    return None


def places_along(data: xr.DataArray, dim: str) -> tuple[np.ndarray, np.ndarray] | None:
    """The latitudes and longitudes, where `dim` carries both."""
    along = {str(name).lower(): item for name, item in data.coords.items() if item.dims == (dim,)}
    north = next((along[name] for name in LATITUDE_NAMES if name in along), None)
    east = next((along[name] for name in LONGITUDE_NAMES if name in along), None)
    if north is None or east is None or north.dtype.kind not in "fiu" or east.dtype.kind not in "fiu":
        return None
    return north.values.astype(float), east.values.astype(float)
