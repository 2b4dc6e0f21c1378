"""Arrays with no labels, from NumPy's and MATLAB's files. Nothing is unpickled."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import dask.array as da
import numpy as np
import scipy.sparse
import xarray as xr

from glskf_dist.errors import InputError, unknown
from glskf_dist.io.reading import check_fits, library, reading, suffix_of
from glskf_dist.storage.paths import is_local

if TYPE_CHECKING:
    import h5py

Matrix: TypeAlias = np.ndarray | da.Array | scipy.sparse.sparray | scipy.sparse.spmatrix

LAZY_BYTES = 2**27
MATLAB_NUMBERS = ("double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)))


def load_matrices(path: Path) -> dict[str, Matrix]:
    """The file's arrays of real numbers by name, dense or sparse. A field of a MATLAB struct is `struct.field`."""
    suffix = suffix_of(path)
    with reading(path, f"a {suffix} file"):
        found = {".npy": _npy, ".npz": _npz, ".mat": _mat}[suffix](path)
    numeric = {name: array for name, array in found.items() if array.dtype.kind in "bfiu"}
    if not numeric:
        raise InputError(f"{path} holds no array of real numbers; save the values as a plain numeric array")
    return numeric


def choose_matrix(arrays: Mapping[str, Matrix | xr.DataArray], name: str | None, path: Path, option: str) -> str:
    """`name`, or else the only array with the most dimensions longer than 1. Booleans come last."""
    if name is not None:
        if name not in arrays:
            raise unknown(f"array in {path}:", name, arrays)
        return name
    ranks = {key: (sum(size > 1 for size in array.shape), array.dtype.kind != "b") for key, array in arrays.items()}
    best = [key for key, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1:
        listed = ", ".join(f"{key} ({' x '.join(map(str, arrays[key].shape))})" for key in best)
        raise InputError(f"{path} has {len(best)} arrays to choose from; pass {option} with one of: {listed}")
    return best[0]


def dense(array: Matrix, path: Path) -> np.ndarray | da.Array:
    if isinstance(array, np.ndarray | da.Array):
        return array
    check_fits(math.prod(array.shape), path)
    return array.toarray()


def _npy(path: Path) -> dict[str, Matrix]:
    if is_local(path) and path.stat().st_size > LAZY_BYTES:
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)
        return {"values": da.from_array(_Mapped(path.resolve(), mapped), name=False, meta=np.array(mapped.flat[:0]))}
    with path.open("rb") as file:
        return {"values": np.lib.format.read_array(file, allow_pickle=False)}


class _Mapped:
    """A .npy file that each worker maps for itself. A memory map would be sent to them as its values."""

    def __init__(self, path: Path, like: np.ndarray) -> None:
        self.path = path
        self.shape = like.shape
        self.dtype = like.dtype
        self.ndim = like.ndim

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        return np.array(np.load(self.path, mmap_mode="r")[key])


def _npz(path: Path) -> dict[str, Matrix]:
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise ValueError("it is no zip archive")
        file.seek(0)
        archive = np.load(file, allow_pickle=False)
        if {"format", "shape", "data"} <= set(archive.files):
            file.seek(0)
            return {"values": scipy.sparse.load_npz(file)}
        arrays = {}
        for name in archive.files:
            try:
                arrays[name] = np.asarray(archive[name])
            except ValueError as error:
                if "allow_pickle" not in str(error):  # Python objects, such as a list of ids, are passed over
                    raise
        return {**arrays}


def _mat(path: Path) -> dict[str, Matrix]:
    import scipy.io

    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            with library("h5py", "hdf5", f"{path}, a MATLAB 7.3 file,").File(file, "r") as root:
                return _hdf5_fields(root, "", path)
        classes = {name: kind for name, _, kind in scipy.io.whosmat(file)}
        file.seek(0)
        stored = scipy.io.loadmat(file)
    arrays: dict[str, Matrix] = {}
    for name, kind in classes.items():
        arrays |= _fields(stored[name].astype(bool) if kind == "logical" else stored[name], name)
    return arrays


def _fields(value: Matrix, name: str) -> dict[str, Matrix]:
    from scipy.io.matlab import MatlabOpaque

    if not hasattr(value, "dtype") or isinstance(value, MatlabOpaque):
        return {}
    if value.dtype.names and value.size == 1:
        parts = (_fields(value[field].item(), f"{name}.{field}") for field in value.dtype.names)
        return {key: array for part in parts for key, array in part.items()}
    return {name: value}


def _hdf5_fields(group: "h5py.Group", prefix: str, path: Path) -> dict[str, Matrix]:
    arrays: dict[str, Matrix] = {}
    for name, item in group.items():
        kind = item.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if kind == "struct":
            arrays |= _hdf5_fields(item, f"{prefix}{name}.", path)
        elif kind not in MATLAB_NUMBERS or item.attrs.get("MATLAB_empty"):
            continue
        elif "MATLAB_sparse" in item.attrs:
            values, rows = (item[part][()] if part in item else np.empty(0, int) for part in ("data", "ir"))
            shape = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
            arrays[prefix + name] = scipy.sparse.csc_array((values, rows, item["jc"][()]), shape=shape)
        else:
            check_fits(item.size, path)
            values = item[()].T  # MATLAB lists dimensions in the opposite order to HDF5
            arrays[prefix + name] = values.astype(bool) if kind == "logical" else values
    return arrays
