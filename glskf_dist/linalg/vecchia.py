"""A sparse approximate inverse of O K O' + gamma I, from each entry's few nearest earlier readings.

Row i of the factor G is the standardised error of predicting reading i from those neighbours (Vecchia), so G' G is
positive definite whichever neighbours are picked. A poor pick costs speed, never accuracy.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from operator import add, mul
from types import ModuleType

import numpy as np

from glskf_dist.linalg import compiled
from glskf_dist.linalg.backend import Array, SparseMatrix, cached_runs, csr_like, namespace, on_host, pieces
from glskf_dist.linalg.covariance import DENSE_LIMIT, Covariance, Dense, Stationary
from glskf_dist.linalg.kronecker import Product
from glskf_dist.linalg.mask import ObservedMask
from glskf_dist.linalg.vecchia_rows import FactorByDiagonals, FactorByRows, VecchiaFactor

NEIGHBOURS = 4
MAX_OFFSETS = 400  # at which a reading looks for its neighbours
SPARE_OFFSETS = 3  # times as many as hold its neighbours on average. A reading that lacks some costs CG many steps.
OFFSETS_RANKED = 20_000  # the nearest ones, from which those are picked
MAX_LAG = 16
DENSE_SHARE = 0.52  # of the entries observed, from which diagonals are faster than rows
LARGEST_HALF = 1024  # G's diagonal is at most gamma^-1/2; it is scaled to this, well within half precision
DEVICE_RUNS = 8
MIN_DEVICE_RUN = 2**16  # readings; with fewer, a launch would cost more than its work

Reader = Callable[[Array, Array], Array]


def _reader(matrix: Covariance, xp: ModuleType) -> Reader:
    """The entries of `matrix` at rows and columns that are arrays of `xp`."""
    if isinstance(matrix, Stationary):
        column = xp.asarray(np.append(matrix.column, 0.0))
        return lambda rows, columns: column.take(xp.minimum(abs(rows - columns), len(column) - 1))
    if isinstance(matrix, Dense):
        dense = xp.asarray(matrix.matrix)
        return lambda rows, columns: dense.take(rows * len(dense) + columns)
    diagonal = xp.asarray(matrix.diagonal())
    return lambda rows, columns: diagonal[rows] * (rows == columns)  # a long sparse mode counts as uncorrelated


def _offsets(products: Sequence[Product], shape: Sequence[int], count: int) -> np.ndarray:
    """Steps back through the flattened tensor, those with the largest mean covariance first."""
    farthest = [min(MAX_LAG, max(product[axis].reach for product in products)) for axis in range(len(shape))]
    radius = MAX_LAG
    while radius > 1 and math.prod(2 * min(radius, lag) + 1 for lag in farthest) > OFFSETS_RANKED:
        radius -= 1
    lags = [np.arange(-min(radius, lag), min(radius, lag) + 1) for lag in farthest]

    def mean_at(matrix: Covariance, lag: int) -> float:
        rows = np.arange(matrix.shape[0] - abs(lag))
        return float(np.abs(_reader(matrix, np)(rows, rows + abs(lag))).mean())

    strength = np.sum(
        [
            reduce(
                np.multiply.outer,
                [np.array([mean_at(m, int(lag)) for lag in row]) for m, row in zip(product, lags, strict=True)],
            )
            for product in products
        ],
        axis=0,
    ).ravel()
    strides = np.cumprod([1, *shape[:0:-1]])[::-1]
    steps = reduce(np.add.outer, [row * stride for row, stride in zip(lags, strides, strict=True)]).ravel()
    ranked = np.argsort(-strength, kind="stable")
    steps = steps[ranked][(steps[ranked] > 0) & (strength[ranked] > 0)]
    return steps[np.sort(np.unique(steps, return_index=True)[1])][:count]


def _earlier_readings(observed: Array, offsets: np.ndarray, size: int) -> Array:
    """For each reading, the numbers of its neighbours or -1, and last its own: shape (NEIGHBOURS + 1, readings)."""
    xp = namespace(observed)
    margin = int(offsets.max(initial=0))
    count = len(observed)
    numbers = xp.empty(margin + size, dtype=np.int32)
    own = xp.arange(count, dtype=np.int32)
    present = xp.zeros(margin + size, dtype=bool)
    numbers[margin + observed] = own
    present[margin + observed] = True
    members = xp.full((NEIGHBOURS + 1, count), -1, dtype=np.int32)
    members[-1] = own
    for run in cached_runs(observed):
        places = observed[run]
        found = xp.zeros(len(places), dtype=np.int8)
        for offset in offsets.tolist():
            hits = xp.flatnonzero(present[margin - offset :].take(places) & (found < NEIGHBOURS))
            members[found[hits], hits + run.start] = numbers[margin - offset :].take(places[hits])
            found[hits] += 1
    return members


def _rows(readers: Sequence[Sequence[Reader]], gamma: float, members: Array, indices: Sequence[Array]) -> Array:
    """The entries of G at `members`. `indices` place every reading on each mode."""
    xp = namespace(members)
    last = NEIGHBOURS
    places = [index.take(members) for index in indices]

    def covariance(one: int, other: int) -> Array:
        terms = (zip(product, places, strict=True) for product in readers)
        total = reduce(add, (reduce(mul, (read(at[one], at[other]) for read, at in term)) for term in terms))
        return total * (1 + 1e-9) + gamma if one == other else total * ((members[one] >= 0) & (members[other] >= 0))

    # All the small systems at once, as L D L': LAPACK would spend more on each call than on its arithmetic.
    joint = [[covariance(row, column) for column in range(row + 1)] for row in range(last + 1)]
    for pivot in range(last):
        for row in range(last, pivot, -1):
            ratio = joint[row][pivot] / joint[pivot][pivot]
            for column in range(pivot + 1, row + 1):
                joint[row][column] -= ratio * joint[column][pivot]
            joint[row][pivot] = ratio
    weights = xp.empty(members.shape)
    weights[last] = xp.maximum(joint[last][last], gamma) ** -0.5
    for row in reversed(range(last)):
        weights[row] = -sum(joint[later][row] * weights[later] for later in range(row + 1, last + 1))
    return weights


def _csr(weights: Array, columns: Array, like: Array) -> SparseMatrix:
    starts = namespace(like).arange(len(weights) + 1, dtype=np.int32) * (NEIGHBOURS + 1)
    return csr_like(weights.ravel(), columns.ravel(), starts, like)


def _compiled_factor(
    products: Sequence[Product], gamma: float, readings: ObservedMask, offsets: np.ndarray, like: Array
) -> VecchiaFactor | None:
    if len(readings) >= DENSE_SHARE * readings.entries:
        chunks = -(-readings.entries // compiled.CHUNK)
        diagonals = np.zeros((chunks, len(offsets) + 1, compiled.CHUNK), dtype=np.float16)
        scale = LARGEST_HALF * gamma**0.5
        done = compiled.neighbour_rows(products, gamma, readings.bits, offsets, scale, diagonals)
        return FactorByDiagonals(diagonals, offsets, scale) if done else None
    weights, columns = (np.empty((len(readings), NEIGHBOURS + 1), dtype=dtype) for dtype in (np.float32, np.int32))
    done = compiled.neighbour_rows(products, gamma, readings.bits, offsets, 1.0, weights, columns)
    return FactorByRows(_csr(weights, columns, like)) if done else None


def _array_rows(
    products: Sequence[Product], gamma: float, observed: Array, offsets: np.ndarray, like: Array
) -> tuple[Array, Array]:
    """The entries of G and their columns, by the array code: both of shape (readings, NEIGHBOURS + 1)."""
    xp = namespace(like)
    members = _earlier_readings(observed, offsets, like.size)
    indices = [index.astype(np.int32) for index in xp.unravel_index(observed, like.shape)]
    readers = [[_reader(matrix, xp) for matrix in product] for product in products]
    weights = xp.empty((len(observed), NEIGHBOURS + 1), dtype=like.dtype)
    columns = xp.empty(weights.shape, dtype=np.int32)
    # `_rows` holds some 200 bytes a reading, so a GPU too takes them a part at a time.
    on_device = pieces(len(observed), max(len(observed) // DEVICE_RUNS, MIN_DEVICE_RUN))
    for run in cached_runs(observed) if on_host(like) else on_device:
        weights[run] = _rows(readers, gamma, members[:, run], indices).T
        columns[run] = xp.maximum(members[:, run], 0).T
    return weights, columns


def vecchia_factor(products: Sequence[Product], gamma: float, readings: ObservedMask, like: Array) -> VecchiaFactor:
    """G for the sum of `products` and gamma I, on the device of the tensor `like` and in its dtype."""
    products = [
        [m if isinstance(m, Stationary) or m.shape[0] > DENSE_LIMIT else Dense(m.to_dense()) for m in product]
        for product in products
    ]
    count = (NEIGHBOURS + 1) * like.size // len(readings)
    if len(readings) < DENSE_SHARE * like.size:  # else each offset is a whole diagonal
        count = min(SPARE_OFFSETS * count, MAX_OFFSETS)
    offsets = _offsets(products, like.shape, count)
    factor = _compiled_factor(products, gamma, readings, offsets, like) if compiled.suits(like) else None
    if factor is not None:
        return factor
    # In two steps, so that the rows are freed before a GPU builds the transpose.
    matrix = _csr(*_array_rows(products, gamma, readings.flat_indices, offsets, like), like)
    return FactorByRows(matrix)
