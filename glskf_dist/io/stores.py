"""Zarr stores and NetCDF files. An output appears whole or not at all."""

import json
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask.array as da
import xarray as xr
from dask.local import get_sync

from glskf_dist.config import Config
from glskf_dist.errors import InputError, unknown

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
CHUNK_BYTES = 2**24


def _is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


@contextmanager
def _quiet_zarr() -> Iterator[None]:
    """Zarr warns that text labels and consolidated metadata are not yet in its standard; users can do nothing."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*(Zarr V3 specification|Zarr format 3 specification).*")
        yield


def open_dataset(path: Path, group: str | None = None) -> xr.Dataset:
    """Open lazily, by absolute path, so that workers read the chunks themselves."""
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    try:
        if path.is_dir():
            # Consolidated metadata goes stale when a store is appended to, so it is not trusted.
            return xr.open_zarr(path.resolve(), group=group, consolidated=False, decode_timedelta=True)
        return xr.open_dataset(path.resolve(), engine="netcdf4", chunks="auto", decode_timedelta=True)
    except (OSError, ValueError, KeyError, TypeError, NotImplementedError) as error:
        cause = " ".join(str(error).split())[:120]
        raise InputError(
            f"cannot read {path} ({cause}); give a Zarr store or NetCDF file with named dimensions"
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
    places = [
        key for key in dataset.data_vars if key != name and str(key).lower() in ("lat", "latitude", "lon", "longitude")
    ]
    return dataset.set_coords(places)[name]


def settings_of(path: Path) -> Config:
    """The settings stored with a result."""
    with open_dataset(path) as result:
        if "settings" not in result.attrs:
            raise InputError(f"{path} holds no settings; give a TOML file, or a result of glskf impute")
        return Config.from_dict(json.loads(result.attrs["settings"]))


def check_output(path: Path, inputs: list[Path], overwrite: bool) -> None:
    target = path.resolve()
    for source in map(Path.resolve, inputs):
        same = target.exists() and source.exists() and target.samefile(source)
        if same or target in source.parents or source in target.parents:
            raise InputError(f"the output {path} is the input {source}, or overlaps it; choose another output")
    if target.exists():
        if not overwrite:
            raise InputError(f"{path} exists; pass --overwrite to replace it, or choose another output")
        if target.is_dir() and not _is_zarr(target) and any(target.iterdir()):
            raise InputError(f"{path} is a folder but no Zarr store, so it will not be replaced; choose another output")
    with _drafts(target):
        pass


@contextmanager
def _drafts(target: Path) -> Iterator[Path]:
    try:
        folder = tempfile.TemporaryDirectory(prefix=f".{target.name}.partial-", dir=target.parent)
    except OSError as error:
        raise InputError(
            f"cannot write in {target.parent} ({error.strerror}); create it or choose another folder"
        ) from None
    with folder as name:
        yield Path(name)


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """A path to write to, which is renamed to `path` if the block ends well and removed if not."""
    target = path.resolve()
    with _drafts(target) as folder:
        draft, former = folder / "new", folder / "old"
        yield draft
        if target.is_dir() or (target.exists() and draft.is_dir()):
            target.rename(former)
        try:
            draft.replace(target)
        except BaseException:
            if former.exists():
                former.rename(target)
            raise


def write_zarr(dataset: xr.Dataset, path: Path, group: str | None = None) -> None:
    """The workers write even chunks. Encodings are dropped: an input's packing would wrap filled values."""
    dataset = dataset.drop_encoding()
    if any(variable.chunks for variable in dataset.data_vars.values()):
        dataset = _even_chunks(dataset)
    with _quiet_zarr():
        dataset.to_zarr(path, group=group, mode="a" if group else "w-", consolidated=True)


def _even_chunks(dataset: xr.Dataset) -> xr.Dataset:
    main = max(dataset.data_vars.values(), key=lambda variable: variable.size)
    chunks = da.core.normalize_chunks(
        "auto", main.shape, limit=CHUNK_BYTES, dtype=main.dtype, previous_chunks=main.chunks
    )
    return dataset.chunk({dim: max(sizes) for dim, sizes in zip(main.dims, chunks, strict=True)})


def write_dataset(dataset: xr.Dataset, path: Path) -> None:
    """NetCDF if the name says so, else Zarr."""
    with staged(path) as draft:
        if path.suffix.lower() not in NETCDF_SUFFIXES:
            write_zarr(dataset, draft)
            return
        # One process must write a NetCDF file, so the workers write a store and it is copied chunk by chunk.
        store = draft.with_name("store")
        write_zarr(dataset, store)
        with open_dataset(store) as written:
            written.drop_encoding().to_netcdf(draft, engine="netcdf4", compute=False).compute(scheduler=get_sync)
