"""Tell the files that hold arrays from tables, without importing the readers of either."""

from pathlib import Path

from glskf_dist.io import media
from glskf_dist.io.reading import MATRIX_SUFFIXES, NETCDF_SUFFIXES, suffix_of
from glskf_dist.storage.paths import is_zarr

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf")


def looks_like_array(path: Path) -> bool:
    """Whether `path` is for `open_array`, by its name or else its first bytes."""
    suffix = suffix_of(path)
    if suffix in (".zarr", *NETCDF_SUFFIXES, *MATRIX_SUFFIXES) or media.writes(path):
        return True
    if not path.is_file():
        return is_zarr(path)
    with path.open("rb") as file:
        start = file.read(2**16)
    netcdf4 = start[:4] == b"\x89HDF" and (suffix not in HDF5_SUFFIXES or b"_NCProperties" in start)
    return start[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05") or (netcdf4 and b"pandas_type" not in start)
