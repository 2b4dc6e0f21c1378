"""The optional loops of _loops.c. Each function declines what it cannot do, and its caller then uses NumPy."""

from importlib import import_module
from typing import Any

import numpy as np

from glskf_dist.linalg.arrays import Array, on_host

loops: Any
try:
    loops = import_module("glskf_dist.linalg._loops")
except ImportError:  # no C compiler at the install, or no AVX2
    loops = None

SPARSE_SHARE = 0.25  # of nonzero entries, up to which a loop over them beats a GEMM
FEWEST_COLUMNS = 32  # with fewer, finding those entries costs more than it saves
PROBE_STEP = 101
FEW_ROWS = 4


def _suits(tensor: Array) -> bool:
    return bool(loops) and on_host(tensor) and tensor.dtype == np.float32 and tensor.flags.c_contiguous


def convolve(tensor: Array, column: np.ndarray, out: Array) -> bool:
    """Multiply the middle of three axes by the symmetric Toeplitz matrix that starts with `column`, into `out`."""
    return _suits(tensor) and _suits(out) and loops.convolve(tensor, column.astype(np.float32), out, *tensor.shape[1:])


def convolve_at(tensor: Array, column: np.ndarray, places: Array) -> Array | None:
    """The same on the last axis, at the flat indices `places` only."""
    if not _suits(tensor):
        return None
    out, places = np.empty(len(places), dtype=np.float32), np.ascontiguousarray(places, dtype=np.int64)
    return out if loops.convolve_at(tensor, column.astype(np.float32), out, places, tensor.shape[-1]) else None


def contract(tensor: Array, matrix: Array) -> Array | None:
    """Sum the middle of three axes against the rows of `matrix`, if the tensor is mostly zero."""
    if not _suits(tensor) or matrix.shape[1] < FEWEST_COLUMNS:
        return None
    probe = tensor.reshape(-1)[::PROBE_STEP]
    if np.count_nonzero(probe) > SPARSE_SHARE * len(probe):
        return None
    before, size, after = tensor.shape
    out = np.empty((before, after, matrix.shape[1]), dtype=np.float32)
    return out if loops.contract(tensor, np.ascontiguousarray(matrix, dtype=np.float32), out, size, after) else None


def mix(tensor: Array, matrix: Array, out: Array) -> bool:
    """Multiply the middle of three axes by a square matrix of a few rows, into `out`."""
    suits = len(matrix) <= FEW_ROWS and _suits(tensor) and _suits(out)
    return suits and loops.mix(tensor, np.ascontiguousarray(matrix, dtype=np.float32), out, *tensor.shape[1:])


def gram_product(root: Any, vector: Array) -> Array | None:
    """G' G times `vector`, for a square CSR matrix G that stores five entries in every row."""
    if not (_suits(vector) and _suits(root.data) and root.indices.dtype == np.int32):
        return None
    out = np.empty_like(vector)
    return out if loops.gram_product(root.data, root.indices, vector, out) else None
