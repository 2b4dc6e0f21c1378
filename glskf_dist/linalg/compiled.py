"""The optional loops of _loops.c. Each function declines what it cannot do, and its caller then uses NumPy."""

import itertools
import math
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import numpy as np

from glskf_dist.linalg.backend import Array, Scalar, SparseMatrix, on_host
from glskf_dist.linalg.covariance import Covariance, Dense, Stationary
from glskf_dist.linalg.threads import in_parts, passes_of

loops: ModuleType
try:
    loops = import_module("glskf_dist.linalg._loops")
except ImportError:  # no C compiler at the install, or no AVX2
    loops = None  # type: ignore[assignment]  # `suits` guards every use

SPARSE_SHARE = 0.25  # of nonzero entries, up to which a loop over them beats a GEMM
MIN_COLUMNS = 32  # with fewer, finding those entries costs more than it saves
PROBE_STEP = 101  # entries between those that are sampled for that share; a prime, so as not to follow a mode
ROW_PASSES = 20  # over a tensor, which take at most as long as finding the rows of its Vecchia factor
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
    matrix = np.ascontiguousarray(matrix, dtype=np.float32)

    def contract_part(part: int, parts: int) -> bool:
        own = slice(before * part // parts, before * (part + 1) // parts)
        return loops.contract(tensor[own], matrix, out[own], size, after)

    return out if all(in_parts(tensor.size * passes_of(matrix.shape[1]), contract_part)) else None


def mix(tensor: Array, matrix: Array, out: Array) -> bool:
    """Multiply the middle of three axes by a square matrix of a few rows, into `out`."""
    fits = len(matrix) <= MAX_MIX_ROWS and suits(tensor, out)
    return fits and loops.mix(tensor, np.ascontiguousarray(matrix, dtype=np.float32), out, *tensor.shape[1:])


def mix_by_label(columns: Array, matrices: Sequence[Array], labels: Array, scales: Array) -> Array | None:
    """Each column of a few rows, times its scale and the one of the `matrices` that its label, a byte, names."""
    if len(columns) > MAX_MIX_ROWS or not suits(columns, scales):
        return None
    out = np.empty_like(columns)
    stack = np.array(matrices, np.float32, order="C")
    return out if loops.mix_by_label(columns, stack, labels, scales, out, len(columns)) else None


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
    return suits(vector, out) and all(in_parts(out.size, loops.pad, vector, bits, out))


class Planes(NamedTuple):
    """The first columns of Toeplitz matrices on a tensor's last two axes, and a matrix on an axis before those."""

    down: np.ndarray
    along: np.ndarray
    mixing: np.ndarray | None = None  # on the first axis, which then has from 2 to MAX_MIX_ROWS indices


def convolve_planes(
    source: Array, shape: Sequence[int], planes: Planes, bits: np.ndarray, base: Array, scale: float, out: Array
) -> float | None:
    """Multiply by the matrices of `planes`, and put that at the readings, plus `scale` times `base`, in `out`.

    `source` is a tensor of `shape`, or a vector over its readings. Returns the inner product of `out` and `base`.
    """
    if not suits(source, base, out):
        return None
    mixing = np.empty(0) if planes.mixing is None else planes.mixing
    matrices = [np.ascontiguousarray(matrix, dtype=np.float32) for matrix in (mixing, planes.down, planes.along)]
    sizes = math.prod(shape), len(mixing) or 1, *shape[-2:]
    work = sizes[0] * passes_of(2 * (len(planes.down) + len(planes.along)))
    sums = in_parts(work, loops.convolve_planes, source, matrices, bits, base, scale, out, sizes)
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
    work = math.prod(shape) * ROW_PASSES
    return all(in_parts(work, loops.neighbour_rows, *covariance, gamma, bits, offsets.astype(np.int64), scale, *out))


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


def window_means(tensor: Array, rows: np.ndarray, out: Array) -> bool:
    """Moving means along the middle of three axes, which `rows` lists with its extension at both ends."""
    return suits(tensor, out) and loops.window_means(tensor, rows.astype(np.int64), out, *tensor.shape[1:])


def window_extremes(tensor: Array, half: int, highest: Array, lowest: Array) -> bool:
    """The extremes within `half` steps along the middle of three axes."""
    return suits(tensor, highest, lowest) and loops.window_extremes(tensor, half, highest, lowest, *tensor.shape[1:])


def nearest_rows(observed: Array) -> np.ndarray | None:
    """Both arrays of `windows.steps_to_readings`, for the middle of three axes."""
    if not (suits() and on_host(observed)):
        return None
    found = np.empty((2, *observed.shape), np.uint8)
    return found if loops.nearest_rows(np.ascontiguousarray(observed), *found, *observed.shape[1:]) else None


class Gaps(NamedTuple):
    """Some gaps of a block."""

    flat: Array  # their indices
    here: Array  # the solver's estimate at each
    scale: Array  # the unit of each one's features


class Mode(NamedTuple):
    """One axis of a block, and where some gaps lie on it."""

    size: int
    stride: int
    positions: Array


def side_features(gaps: Gaps, filled: Array, nearest: Array, mode: Mode, side: int, reach: int, out: Array) -> bool:
    """The rows of `Surroundings._side`, into `out`."""
    return suits(gaps.here, gaps.scale, out) and loops.side_features(gaps, filled, nearest, mode, side, reach, out)


def partner_features(
    gaps: Gaps, block: Sequence[Array], across: Mode, along: Mode, partner: Sequence[Array], out: Array
) -> bool:
    """The rows of `Surroundings._partner`, into `out`. loops/features.h lists the arrays of `block` and `partner`."""
    fits = suits(gaps.here, gaps.scale, *partner[1:], out)
    return fits and loops.partner_features(gaps, block, across, along, partner, out)


def forward(features: Array, standard: np.ndarray, parameters: np.ndarray, out: np.ndarray) -> bool:
    """The outputs of a `Network` for each row of `features`. `standard` holds its bounds, centres and scales."""
    if not (suits(standard, parameters, out) and on_host(features)):
        return False
    return loops.forward(np.ascontiguousarray(features.T, dtype=np.float32), standard, parameters, out)
