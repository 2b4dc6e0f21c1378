"""Graph files, and the reader that each gets."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse

from glskf_dist.errors import InputError, unknown
from glskf_dist.io import matrices
from glskf_dist.io.graphs.columns import KINDS
from glskf_dist.io.graphs.matching import GraphFile
from glskf_dist.io.matrices import Matrix
from glskf_dist.io.reading import MATRIX_SUFFIXES, reading, split_name, suffix_of
from glskf_dist.io.stores import open_dataset

log = logging.getLogger("glskf_dist")


def read_graph(location: Path) -> GraphFile:
    """What `as_graph` takes, from `FILE[:NAME][:weight|:distance]`. NAME picks an array of a .mat or .npz file."""
    path, kind = split_name(location)
    if kind is not None and kind.removesuffix("s") in KINDS:
        kind, (path, name) = kind.removesuffix("s"), split_name(path)
    else:
        kind, name = None, kind
    if not path.exists():
        raise InputError(f"the graph file {path} does not exist; check the path")
    suffix = suffix_of(path)
    if name is not None and suffix not in MATRIX_SUFFIXES:
        raise unknown(f"ending after {path}:", name, KINDS)
    if suffix in (".pkl", ".pickle"):
        raise InputError(f"{path} is a pickle, which could run code and is not read; save the graph as CSV or .npy")
    with reading(path, "a graph"):
        content = _read(path, name, kind)
    if kind is None and _looks_like_distances(content):
        message = "%s is read as weights, but looks like distances; say which with %s:distance or %s:weight"
        log.warning(message, path, path.name, path.name)
    return GraphFile(content, by_distance=kind == "distance")


def _read(path: Path, name: str | None, kind: str | None) -> Matrix | pd.DataFrame:
    if path.is_dir():
        return open_dataset(path, group="graph").to_dataframe()
    if suffix_of(path) in MATRIX_SUFFIXES:
        return _from_arrays(path, name, kind)
    from glskf_dist.io.graphs.forms import read_table  # the readers of tables are slow to import

    return read_table(path, kind)


def _from_arrays(path: Path, name: str | None, kind: str | None) -> Matrix:
    arrays = matrices.load_matrices(path)
    squares = {key: array for key, array in arrays.items() if array.ndim == 2 and 1 < array.shape[0] == array.shape[1]}
    if name is None and kind is not None:  # an array may be called "weights" or "distance"
        name = next((key for key in arrays if key.removesuffix("s") == kind), None)
    array = arrays[matrices.choose_matrix(arrays if name else squares or arrays, name, path, "FILE:NAME")]
    return array if scipy.sparse.issparse(array) else np.asarray(array)


def _looks_like_distances(content: Matrix | pd.DataFrame) -> bool:
    """Whether it is a matrix that is full but for its diagonal, with values above 1."""
    is_matrix = content.index.equals(content.columns) if isinstance(content, pd.DataFrame) else content.ndim == 2
    if not is_matrix or scipy.sparse.issparse(content) or content.shape[0] <= 2:
        return False
    values = np.asarray(content, dtype=float)
    is_full = np.count_nonzero(values) > 0.9 * (values.size - len(values))
    return bool(is_full and not values.diagonal().any() and values.max() > 1)
