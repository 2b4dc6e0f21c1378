"""The ways to multiply one mode of a tensor by a matrix, and the choice among them.

An operator takes a contiguous tensor viewed as (before, mode, after) and writes into `out`.
"""

import math
from typing import Any, Protocol

import numpy as np
import scipy.fft
import scipy.sparse

from glskf_dist.linalg.arrays import Array, beside, namespace, sparse_beside
from glskf_dist.linalg.covariance import DENSE_LIMIT, Covariance, Stationary, to_dense, to_sparse

SLAB = 512  # fibres in one GEMM along the last axis
WARP = 32  # threads that a GPU runs in step
# Costs are in multiply-adds of a GEMM for each entry of the tensor.
PASS_COST = 30
FFT_COST = 25
SPARSE_COST = 25


class ModeOperator(Protocol):
    def multiply(self, tensor: Array, out: Array) -> None: ...


class Dense:
    """One GEMM: for short modes."""

    def __init__(self, matrix: Covariance, like: Array) -> None:
        self.matrix = beside(to_dense(matrix), like)

    def multiply(self, tensor: Array, out: Array) -> None:
        if tensor.shape[2] == 1:
            namespace(tensor).matmul(tensor[:, :, 0], self.matrix.T, out=out[:, :, 0])
        else:
            namespace(tensor).matmul(self.matrix, tensor, out=out)


class Banded:
    """One GEMM for each block of rows of the band: for tapered kernels."""

    def __init__(self, matrix: Covariance, like: Array) -> None:
        size, reach = matrix.shape[0], _bandwidth(matrix)
        height = _block_height(reach)

        def both_ways(block: np.ndarray) -> tuple[Array, Array]:
            return beside(block, like), beside(np.ascontiguousarray(block.T), like)

        if isinstance(matrix, Stationary):
            shared = both_ways(matrix.entries(np.arange(height)[:, None], np.arange(-reach, height + reach)))
        self.blocks = []
        for start in range(0, size, height):
            stop = min(size, start + height)
            low, high = max(0, start - reach), min(size, stop + reach)
            if isinstance(matrix, Stationary):
                rows, columns = slice(stop - start), slice(low - start + reach, high - start + reach)
                pair = shared[0][rows, columns], shared[1][columns, rows]
            else:
                pair = both_ways(to_dense(matrix[start:stop, low:high]))
            self.blocks.append((slice(start, stop), slice(low, high), *pair))

    def multiply(self, tensor: Array, out: Array) -> None:
        matmul, (before, size, after) = namespace(tensor).matmul, tensor.shape
        if after > 1:
            for rows, columns, block, _ in self.blocks:
                matmul(block, tensor[:, columns], out=out[:, rows])
            return
        even = before - before % SLAB
        for part, height in ((slice(even), SLAB), (slice(even, before), before - even)):
            if tensor[part].size:
                source, target = tensor[part].reshape(-1, height, size), out[part].reshape(-1, height, size)
                for rows, columns, _, transposed in self.blocks:
                    matmul(source[:, :, columns], transposed, out=target[:, :, rows])


class BatchedBand:
    """The same blocks in one batched GEMM, on a copy of the rows that each reads: a GPU pays for every launch."""

    def __init__(self, matrix: Covariance, like: Array) -> None:
        xp, size, reach = namespace(like), matrix.shape[0], _bandwidth(matrix)
        # No lower than the reach, so that the copy is at most three times the tensor.
        self.height = min(size, WARP * max(1, math.ceil(reach / WARP)))
        starts, lags = np.arange(0, size, self.height), np.arange(-reach, self.height + reach)
        if isinstance(matrix, Stationary):
            blocks = matrix.entries(np.arange(self.height)[:, None], lags)[None]
        else:
            entries, blocks = to_sparse(matrix).tocoo(), np.zeros((len(starts), self.height, len(lags)))
            entries.eliminate_zeros()
            block, row = np.divmod(entries.row, self.height)
            np.add.at(blocks, (block, row, entries.col - starts[block] + reach), entries.data)
        read = (starts[:, None] + lags).ravel()
        self.blocks, self.read = beside(blocks, like), xp.asarray(np.clip(read, 0, size - 1))
        self.outside = xp.asarray(np.flatnonzero((read < 0) | (read >= size)))

    def multiply(self, tensor: Array, out: Array) -> None:
        (before, size, after), windows = tensor.shape, tensor.take(self.read, axis=1)
        windows[:, self.outside] = 0
        if after > 1:
            product = self.blocks @ windows.reshape(before, -1, self.blocks.shape[2], after)
        else:
            by_block = windows.reshape(before, -1, self.blocks.shape[2]).transpose(1, 0, 2)
            product = (by_block @ self.blocks.transpose(0, 2, 1)).transpose(1, 0, 2)
        out[...] = product.reshape(before, -1, after)[:, :size]


class Toeplitz:
    """Circular convolution by FFT: for wide stationary kernels on long modes."""

    def __init__(self, matrix: Stationary, like: Array) -> None:
        self.length = scipy.fft.next_fast_len(matrix.size + matrix.reach, real=True)
        circle = np.zeros(self.length)
        lags = np.arange(-matrix.reach, matrix.reach + 1)
        circle[lags] = matrix.column[np.abs(lags)]
        self.spectrum = beside(np.fft.rfft(circle).real[:, None], like)

    def multiply(self, tensor: Array, out: Array) -> None:
        fft = namespace(tensor).fft
        transformed = fft.rfft(tensor, n=self.length, axis=1) * self.spectrum
        out[...] = fft.irfft(transformed, n=self.length, axis=1)[:, : tensor.shape[1]]


class Sparse:
    """A CSR product: for graphs."""

    def __init__(self, matrix: Covariance, like: Array) -> None:
        matrix = to_sparse(matrix)
        self.matrix = sparse_beside(matrix.data, matrix.indices, matrix.indptr, like)

    def multiply(self, tensor: Array, out: Array) -> None:
        before, size, after = tensor.shape
        product = self.matrix @ tensor.transpose(1, 0, 2).reshape(size, -1)
        out[...] = product.reshape(size, before, after).transpose(1, 0, 2)


def _block_height(reach: int) -> int:
    """Low blocks waste little of a narrow band, and BLAS runs a GEMM that small with no packing and no threads."""
    return 16 if reach <= 32 else 64


def _bandwidth(matrix: Covariance) -> int:
    if isinstance(matrix, Stationary):
        return matrix.reach
    rows, columns = matrix.nonzero()
    return int(np.abs(rows - columns).max(initial=0))


def cheapest(matrix: Covariance, batched: bool = False) -> tuple[float, Any]:
    """The cost and the class of the fastest operator for `matrix`."""
    size, reach = matrix.shape[0], _bandwidth(matrix)
    costs: dict[Any, float] = {Dense: size} if size <= DENSE_LIMIT else {}
    costs[BatchedBand if batched else Banded] = 1.5 * (_block_height(reach) + 2 * reach)
    if isinstance(matrix, Stationary):
        costs[Toeplitz] = FFT_COST * math.log2(2 * size) * (1 + reach / size)
    elif scipy.sparse.issparse(matrix):
        costs[Sparse] = SPARSE_COST * matrix.nnz / size + 2 * PASS_COST
    kind = min(costs, key=lambda option: costs[option])
    return costs[kind] + PASS_COST, kind


def mode_product(operator: ModeOperator, tensor: Array, axis: int, out: Array | None = None) -> Array:
    """`tensor` with one mode multiplied. `out` must be contiguous and must not be `tensor`."""
    if out is None:
        out = namespace(tensor).empty(tensor.shape, dtype=tensor.dtype)
    view = (math.prod(tensor.shape[:axis]), tensor.shape[axis], -1)
    operator.multiply(tensor.reshape(view), out.reshape(view))
    return out
