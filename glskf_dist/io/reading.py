"""What the readers share: names of files, optional libraries, and errors for damaged files."""

import importlib
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import psutil

from glskf_dist.errors import InputError, one_line
from glskf_dist.storage.outages import passing_cause

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
MATRIX_SUFFIXES = (".npy", ".npz", ".mat")
MAX_NESTING = 20


def suffix_of(path: Path) -> str:
    """In lower case, and with the suffix before a `.gz`."""
    return "".join(path.suffixes[-2:] if path.suffix.lower() == ".gz" else [path.suffix]).lower()


def split_name(path: Path) -> tuple[Path, str | None]:
    """`FILE:NAME` as its parts, unless a file is really called so."""
    file, _, name = path.name.rpartition(":")
    if file and name and not path.exists():
        return path.with_name(file), name
    return path, None


def file_in(location: Path) -> Path:
    """The file in `FILE[:NAME][:KIND]`."""
    return split_name(split_name(location)[0])[0]


def check_exists(path: Path) -> None:
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")


def library(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f'{purpose} needs {module}; install it with pip install "glskf-dist[{extra}]"') from None


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Decoders raise all manner of exceptions on a damaged file, so all are put down to the file."""
    check_exists(path)
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if passing_cause(error):
            raise
        cause = one_line(error, 160)
        raise InputError(f"cannot read {path} as {what} ({cause}); check that it is whole, and of that kind") from None


def _is_deeper(value: object, levels: int) -> bool:
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return any(not levels or _is_deeper(item, levels - 1) for item in items)


def read_toml(path: Path, what: str) -> dict[str, Any]:
    too_deep = InputError(f"{path} is nested over {MAX_NESTING} levels deep, as no settings are; correct the file")
    try:
        tables = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except RecursionError:
        raise too_deep from None
    except OSError as error:
        if passing_cause(error):
            raise
        raise InputError(
            f"cannot read {what} {path}: {error.strerror or type(error).__name__}; check the path"
        ) from None
    except ValueError as error:
        raise InputError(f"{path} is not TOML in UTF-8: {error}; correct the file") from None
    if _is_deeper(tables, MAX_NESTING):
        raise too_deep
    return tables


def check_fits(entries: int, path: Path) -> None:
    """Refuse a file that is decoded whole if its values, as floats beside the originals, exceed the memory."""
    needed, memory = 8 * entries, psutil.virtual_memory().total
    if needed > memory:
        raise InputError(
            f"{path} is read whole and needs over {needed / 1e9:.1f} GB, but this machine has {memory / 1e9:.1f} GB; "
            "cut it into parts, or convert it to Zarr"
        )


def natural_order(labels: list[str]) -> np.ndarray:
    """So that 2 comes before 10, and the order of rows or files leaves no trace."""
    keys = [(re.sub(r"\d+", lambda digits: digits[0].zfill(24), label), label) for label in labels]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__))
