"""Reading and writing Zarr stores and NetCDF files."""

import json
import math
import warnings
from functools import partial
from pathlib import Path
from typing import Literal, cast

import dask.array as da
import xarray as xr
import zarr
from dask.local import get_sync

from glskf_dist.config import Config
from glskf_dist.errors import InputError, one_line, unknown
from glskf_dist.io.chunks import STREAMED_ENTRIES, chunked, in_slabs
from glskf_dist.io.encodings import INGESTED, netcdf_compression, quiet_zarr, without_encoding, zarr_encodings
from glskf_dist.io.names import LATITUDE_NAMES, LONGITUDE_NAMES
from glskf_dist.io.reading import NETCDF_SUFFIXES, check_exists, read_toml
from glskf_dist.storage.files import Folder
from glskf_dist.storage.integrity import check_metadata, check_settled, unwritten_chunks
from glskf_dist.storage.outages import passing_cause
from glskf_dist.storage.paths import Location, absolute, zarr_store
from glskf_dist.storage.publish import OutputLock
from glskf_dist.storage.scratch import local_copy

DURATION_UNITS = ("days", "hours", "minutes", "seconds", "milliseconds", "microseconds", "nanoseconds")
CHUNK_BYTES = 2**24
OWN_FORMATS = ("glskf_format", *INGESTED)


def _open_zarr(path: Location, group: str | None) -> xr.Dataset:
    # Consolidated metadata goes stale when a store is appended to, so it serves only where there is no listing.
    consolidated = not Folder(path).names()
    store = cast(str, zarr_store(path))  # xarray takes a Zarr store, but its annotations do not say so
    read = partial(
        xr.open_dataset,
        store,
        engine="zarr",
        group=group,
        consolidated=consolidated,
        decode_timedelta=False,
        cache=False,
    )
    try:
        with quiet_zarr():
            dataset = chunked(read())
    except (ValueError, KeyError, TypeError):
        check_metadata(path)  # Zarr does not say which file it could not read
        raise
    if any(key in dataset.attrs for key in OWN_FORMATS):
        check_metadata(path)
    for name, array in dataset.data_vars.items():
        huge = math.prod(array.encoding.get("chunks") or ()) > STREAMED_ENTRIES
        slabs = in_slabs(absolute(path) / (group or "") / str(name)) if huge else None
        if slabs is not None:
            raw = read(mask_and_scale=False)[name].variable
            dataset[name] = xr.decode_cf(xr.Dataset({name: xr.Variable(raw.dims, slabs, raw.attrs)}))[name].variable
    return dataset


def _with_durations(dataset: xr.Dataset) -> xr.Dataset:
    """Only coordinates become durations: travel times in seconds are numbers to fill."""
    timed = {name: c.variable for name, c in dataset.coords.items() if c.attrs.get("units") in DURATION_UNITS}
    decoded = dataset.assign_coords(xr.decode_cf(xr.Dataset(timed), decode_timedelta=True).variables)
    decoded.set_close(dataset.close)
    return decoded


def open_dataset(path: Location, group: str | None = None) -> xr.Dataset:
    """Open lazily, by absolute path or URL, so that workers read the chunks themselves."""
    check_exists(path)
    try:
        if path.is_dir():
            check_settled(path)
            return _with_durations(_open_zarr(path, group))
        file = local_copy(path)  # The NetCDF library reads local files only.
        return _with_durations(chunked(xr.open_dataset(file, engine="netcdf4", decode_timedelta=False, cache=False)))
    except (OSError, ValueError, KeyError, TypeError, NotImplementedError) as error:
        if isinstance(error, InputError) or passing_cause(error):
            raise
        raise InputError(
            f"cannot read {path} ({one_line(error, 120)}); give a Zarr store or NetCDF file with named dimensions"
        ) from None


def pick_variable(dataset: xr.Dataset, name: str | None, path: Path) -> xr.DataArray:
    """The variable `name`, or else the only one with the most dimensions."""
    if name is not None:
        if name not in dataset.data_vars:
            raise unknown("variable", name, dataset.data_vars)
    else:
        most = max((variable.ndim for variable in dataset.data_vars.values()), default=0)
        names = [str(key) for key, variable in dataset.data_vars.items() if variable.ndim == most]
        if len(names) != 1:
            raise InputError(
                f"{path} has {len(names)} variables to choose from; pass --var with one of: {', '.join(names)}"
            )
        name = names[0]
    # Files often keep the places of their sensors as plain variables.
    places = [key for key in dataset.data_vars if key != name and str(key).lower() in LATITUDE_NAMES + LONGITUDE_NAMES]
    return dataset.set_coords(places)[name]


def settings_of(path: Path) -> Config:
    """The settings stored with a result."""
    with open_dataset(path) as result:
        try:
            tables = json.loads(result.attrs["settings"])
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{path} holds no settings; give a TOML file, or a result of glskf impute") from None
    return Config.from_dict(tables)


def read_config(path: Location) -> Config:
    """From a TOML file or an earlier result, on a disk or at a URL."""
    if path.is_dir() or path.suffix.lower() in NETCDF_SUFFIXES:
        return settings_of(path)
    tables = read_toml(path, "the config")
    try:
        return Config.from_dict(tables)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def check_storable(data: xr.DataArray | xr.Dataset) -> None:
    """Refuse now the labels and attributes that a store would refuse after the fit."""
    dataset = data if isinstance(data, xr.Dataset) else xr.Dataset({"filled": data.variable}, data.coords)
    small = {
        name: variable if variable.ndim <= 1 and not variable.chunks else xr.Variable((), 0.0, variable.attrs)
        for name, variable in dataset.variables.items()
    }
    try:
        with warnings.catch_warnings(action="ignore"):  # they would be about this stand-in
            labels = xr.Dataset(small, attrs=dataset.attrs).drop_encoding()
            labels.to_zarr(zarr.storage.MemoryStore(), consolidated=False, compute=False)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(
            f"Zarr cannot store the data's coordinates or attributes ({one_line(error, 160)}); convert or drop them"
        ) from None


def write_zarr(dataset: xr.Dataset, path: Location, group: str | None = None) -> None:
    """The workers write even chunks, each with a checksum."""
    encodings = zarr_encodings(dataset)
    dataset = without_encoding(dataset)
    if any(variable.chunks for variable in dataset.data_vars.values()):
        dataset = _even_chunks(dataset)
    with quiet_zarr():
        mode: Literal["a", "w-"] = "a" if group else "w-"
        dataset.to_zarr(zarr_store(path), group=group, mode=mode, encoding=encodings, write_empty_chunks=True)
    if unwritten_chunks(path / group if group else path):
        raise InputError(f"the workers cannot see {path.parent}; write to a shared folder or a URL")


def _even_chunks(dataset: xr.Dataset) -> xr.Dataset:
    main = max(dataset.data_vars.values(), key=lambda variable: variable.size)
    chunks = da.core.normalize_chunks(
        "auto", main.shape, limit=CHUNK_BYTES, dtype=main.dtype, previous_chunks=main.chunks
    )
    return dataset.chunk({dim: max(sizes) for dim, sizes in zip(main.dims, chunks, strict=True)})


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    """Write a local file in this process, chunk by chunk, with the compression that each variable asks for."""
    plain = without_encoding(dataset)
    for name, variable in plain.variables.items():
        variable.encoding |= netcdf_compression(dataset.variables[name])
    plain.to_netcdf(path, engine="netcdf4", compute=False).compute(scheduler=get_sync)


def copy_to_netcdf(store: Location, path: Path, original: xr.Dataset) -> None:
    """One process must write a NetCDF file, so it copies the store to which the workers wrote `original`."""
    with open_dataset(store) as written:
        ordered = written[list(original.variables)]  # a store lists its variables in any order
        for name, variable in ordered.variables.items():
            variable.encoding = original.variables[name].encoding
        write_netcdf(ordered, path)


def write_dataset(dataset: xr.Dataset, path: Location) -> None:
    """NetCDF if the name says so, else Zarr."""
    with OutputLock(path) as claim:
        if path.suffix.lower() not in NETCDF_SUFFIXES:
            with claim.staged(shared=True) as draft:
                write_zarr(dataset, draft)
            return
        with claim.workspace() as folder, claim.staged() as draft:
            write_zarr(dataset, folder / "store")
            copy_to_netcdf(folder / "store", draft, dataset)
