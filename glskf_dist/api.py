"""`impute` and `fit`."""

from collections.abc import Mapping
from os import PathLike

import xarray as xr
from distributed import Client

from glskf_dist.config import Config, as_config
from glskf_dist.errors import InputError
from glskf_dist.pipeline.model import Model
from glskf_dist.pipeline.progress import progress_bar
from glskf_dist.pipeline.run import Run, impute_in_memory
from glskf_dist.pipeline.to_store import impute_to_store
from glskf_dist.storage.paths import location
from glskf_dist.tensor.labelled import Data, period_indexes

Settings = Config | Mapping[str, object]


def impute(
    data: Data,
    config: Settings | None = None,
    *,
    graphs: Mapping[str, object] | None = None,
    client: Client | None = None,
    output: str | PathLike[str] | None = None,
    overwrite: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    restart: bool = False,
) -> xr.Dataset:
    """Fill the gaps in `data`.

    In a terminal or a notebook, long work shows a progress bar. To silence it, set the level of the logger
    `glskf_dist` to `"WARNING"`.

    Parameters
    ----------
    data : xarray.DataArray, xarray.Dataset, pandas.DataFrame or pandas.Series
        Real numbers, backed by NumPy or Dask. NaN marks a gap, and so does the value of an attribute `_FillValue` or
        `missing_value`. The variables of a Dataset are filled together. A pandas object has time down its index.
    config : Config or mapping, optional
        The settings, or the tables that `Config.from_dict` takes. Without them, the model is learned from the data.
    graphs : mapping, optional
        For the name of a dimension, its adjacency weights in the dimension's order, or a table of labelled edges.
    client : distributed.Client, optional
        Where the work runs. Without one, the active client is used, or else this process.
    output : str or path, optional
        A path or URL that the workers write the result to: NetCDF if it ends in `.nc`, or else Zarr. The run then
        keeps checkpoints, and the same call resumes it after a fault.
    overwrite : bool
        Replace `output`, once the new result is complete.
    checkpoint : str or path, optional
        The folder or URL for checkpoints and scratch files. By default, they lie beside `output`.
    restart : bool
        Discard a checkpoint that is there.

    Returns
    -------
    xarray.Dataset
        `filled`, `observed`, `global_part` and `local_part`, and from the automatic model also `lower`, `upper` and
        `suspect`. For a Dataset, each filled variable gives `NAME`, `NAME_observed` and so on, and the others pass
        through. The attributes hold the `settings` used, as JSON, and whether the fit `converged`.

        The result is lazy if `data` is, and then needs the client until it is computed or written. With `output`,
        it is read lazily from there.

    Raises
    ------
    InputError
        The data or the settings cannot be used.

    Examples
    --------
    >>> import numpy as np, pandas as pd, glskf_dist
    >>> days = pd.date_range("2024-01-01", periods=60)
    >>> level = pd.Series(10 + np.sin(np.arange(60) / 4), days)
    >>> gappy = level.mask(days == "2024-01-20")
    >>> result = glskf_dist.impute(gappy)
    >>> int(result["observed"].sum())
    59
    >>> round(float(result["filled"].sel(time="2024-01-20")))
    9

    The variables of a Dataset keep their names:

    >>> import xarray as xr
    >>> river = xr.Dataset({"level": ("time", gappy.values), "flow": ("time", 80 * level.values)}, {"time": days})
    >>> result = glskf_dist.impute(river, {"fill": {"min": {"level": 0}}})
    >>> int(result["level"].count()), int(result["level_observed"].sum())
    (60, 59)
    """
    if checkpoint is not None and output is None:
        raise InputError("a checkpoint serves a run that writes its result; pass output= too")
    with progress_bar():
        if output is None:
            result = impute_in_memory(data, as_config(config), graphs, client)
            return result.assign_coords({dim: (dim, index) for dim, index in period_indexes(data).items()})
        folder = None if checkpoint is None else location(checkpoint)
        return impute_to_store(data, as_config(config), graphs, client, location(output), overwrite, folder, restart)


def fit(
    data: Data,
    config: Settings | None = None,
    *,
    graphs: Mapping[str, object] | None = None,
    client: Client | None = None,
) -> Model:
    """Fit the model to `data`, and return the model in place of a fill.

    Parameters
    ----------
    data, config, graphs, client
        As for `impute`. The variables of a Dataset become the mode `variable`.

    Returns
    -------
    Model
        The factors, the complete settings and the history of the fit.

    Raises
    ------
    InputError
        The data or the settings cannot be used.

    Examples
    --------
    >>> import numpy as np, xarray as xr, glskf_dist
    >>> data = xr.DataArray(np.outer([1.0, 2.0, 3.0], np.arange(8.0)), dims=("sensor", "time"))
    >>> data[1, 4] = np.nan
    >>> model = glskf_dist.fit(data, {"model": {"rank": 2, "rho": 0.1}})
    >>> model.factors["sensor"].shape
    (3, 2)
    """
    with progress_bar():
        return Run(data, as_config(config), graphs, client).fit().model
