"""The optional loops of _loops.c. Each function declines what it cannot do, and its caller then uses NumPy."""

import itertools
import math
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

import numpy as np

from glskf_dist.linalg.backend import Array, Scalar, SparseMatrix, on_host
from glskf_dist.linalg.covariance import Covariance, Dense, Stationary
from glskf_dist.linalg.threads import in_parts

loops: ModuleType
try:
    loops = import_module("glskf_dist.linalg._loops")
except ImportError:  # no C compiler at the install, or no AVX2
    loops = None  # type: ignore[assignment]  # `suits` guards every use

SPARSE_SHARE = 0.25  # of nonzero entries, up to which a loop over them beats a GEMM
MIN_COLUMNS = 32  # with fewer, finding those entries costs more than it saves
PROBE_STEP = 101  # entries between those that are sampled for that share; a prime, so as not to follow a mode
# The next three are as in loops/.
MAX_MIX_ROWS = 4
SPARE_BYTES = 8
CHUNK = 512


def suits(*arrays: Array) -> bool:
    """Whether the loops have loaded, and can take these arrays."""
    return bool(loops) and all(on_host(a) and a.dtype == np.float32 and a.flags.c_contiguous for a in arrays)


def convolve(tensor: Array, column: np.ndarray, out: Array) -> bool:
    """Multiply the middle of three axes by the symmetric Toeplitz matrix that starts with `column`, into `out`."""
    if not suits(tensor, out):
        return False
    return all(in_parts(tensor.size, loops.convolve, tensor, column.astype(np.float32), out, *tensor.shape[1:]))


def contract(tensor: Array, matrix: Array) -> Array | None:
    """Sum the middle of three axes against the rows of `matrix`, if the tensor is mostly zero."""
    if not suits(tensor) or matrix.shape[1] < MIN_COLUMNS:
        return None
    probe = tensor.reshape(-1)[::PROBE_STEP]
    if np.count_nonzero(probe) > SPARSE_SHARE * len(probe):
        return None
    before, size, after = tensor.shape
    out = np.empty((before, after, matrix.shape[1]), dtype=np.float32)
    return out if loops.contract(tensor, np.ascontiguousarray(matrix, dtype=np.float32), out, size, after) else None


def mix(tensor: Array, matrix: Array, out: Array) -> bool:
    """Multiply the middle of three axes by a square matrix of a few rows, into `out`."""
    fits = len(matrix) <= MAX_MIX_ROWS and suits(tensor, out)
    return fits and loops.mix(tensor, np.ascontiguousarray(matrix, dtype=np.float32), out, *tensor.shape[1:])


def split_mirrored(tensor: Array, even: Array, odd: Array) -> bool:
    """Put the first half of the middle of three axes, plus and minus its mirror image, into `even` and `odd`."""
    return (
        tensor.shape[2] == 1 and suits(tensor, even, odd) and loops.split_mirrored(tensor, even, odd, tensor.shape[1])
    )


def join_mirrored(even: Array, odd: Array, out: Array) -> bool:
    """Begin the middle of the three axes of `out` with `even + odd`, and end it with `even - odd` in reverse."""
    return out.shape[2] == 1 and suits(even, odd, out) and loops.join_mirrored(out, even, odd, out.shape[1])


def combine(target: Array, own: Scalar, scale: Scalar, other: Array) -> float | None:
    """Set `target` to `own` times itself plus `scale` times `other`, and return its squared norm."""
    return loops.combine(target, own, scale, other) if suits(target, other) else None


def pack(observed: np.ndarray) -> np.ndarray:
    """The `bits` that the functions below take: one for each entry of a tensor, set at its readings."""
    return np.append(np.packbits(observed, bitorder="little"), np.zeros(SPARE_BYTES, dtype=np.uint8))


def pad(vector: Array, bits: np.ndarray, out: Array) -> bool:
    """Put a vector over the readings into the tensor `out`, with zeros in the gaps."""
    return suits(vector, out) and loops.pad(vector, bits, out)


def pad_and_mix(vector: Array, bits: np.ndarray, matrix: Array, out: Array) -> bool:
    """`pad`, with the tensor's first axis multiplied by a square matrix of a few rows."""
    if len(matrix) > MAX_MIX_ROWS or not suits(vector, out):
        return False
    matrix = np.ascontiguousarray(matrix, dtype=np.float32)
    return all(in_parts(out.size, loops.pad_and_mix, vector, bits, matrix, out, len(out)))


def convolve_planes(
    source: Array,
    shape: Sequence[int],
    columns: Sequence[np.ndarray],
    bits: np.ndarray,
    base: Array,
    scale: float,
    out: Array,
) -> float | None:
    """Multiply the last two axes by Toeplitz matrices, and put that at the readings, plus `scale` `base`, in `out`.

    `source` is a tensor of `shape`, or a vector over its readings. Returns the inner product of `out` and `base`.
    """
    if not suits(source, base, out):
        return None
    entries = math.prod(shape)
    first, second = (column.astype(np.float32) for column in columns)
    sums = in_parts(entries, loops.convolve_planes, source, first, second, bits, base, scale, out, entries, *shape[-2:])
    return None if None in sums else sum(sums)


def neighbour_rows(
    products: Sequence[Sequence[Covariance]],
    gamma: float,
    bits: np.ndarray,
    offsets: np.ndarray,
    scale: float,
    weights: np.ndarray,
    columns: np.ndarray | None = None,
) -> bool:
    """`scale` times the G of vecchia.py: by rows, or without `columns` by diagonals into zero `weights`."""
    tables = []
    values = []
    start = 0
    for matrix in itertools.chain(*products):
        if isinstance(matrix, Stationary):
            values.append(matrix.entries(np.arange(1 - matrix.size, matrix.size), np.array(0)))
            tables.append((start + matrix.size - 1, -1))
        elif isinstance(matrix, Dense):
            values.append(matrix.matrix.ravel())
            tables.append((start, matrix.shape[0]))
        else:
            return False
        start += len(values[-1])
    shape = [matrix.shape[0] for matrix in products[0]]
    covariance = np.array(shape, dtype=np.int64), np.array(tables, dtype=np.int64), np.concatenate(values, dtype=float)
    out = weights, bytearray() if columns is None else columns
    return loops.neighbour_rows(*covariance, gamma, bits, offsets.astype(np.int64), scale, *out)


def gram_by_rows(root: SparseMatrix, vector: Array, out: Array) -> float | None:
    """G' G times `vector`, for the matrix of a `FactorByRows` with five entries a row. Returns their inner product."""
    fits = suits(vector, out, root.data) and root.indices.dtype == np.int32
    return loops.gram_by_rows(root.data, root.indices, vector, out) if fits else None


def gram_by_diagonals(
    weights: np.ndarray, offsets: np.ndarray, scale: float, bits: np.ndarray, vector: Array, out: Array, entries: int
) -> float | None:
    """`scale` G' G times `vector`, for the parts of a `FactorByDiagonals`."""
    lags = offsets.astype(np.int64)
    return loops.gram_by_diagonals(weights, lags, scale, bits, vector, out, entries) if suits(vector, out) else None
